"""The Madam destriping map-maker."""
