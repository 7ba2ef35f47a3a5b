"""The steps of the pipeline. They know the settings, and join sources, operators and products."""
