"""Who holds what, how it travels, and how ranks fail together."""
