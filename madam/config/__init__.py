"""Settings: the table of keys and the readers of parameter files."""
