"""Input formats. Each only describes its data and reads them, as a `timelines.dataset.Dataset`."""
