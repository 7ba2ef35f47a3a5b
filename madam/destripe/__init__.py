"""The destriping equation and its solver. Nothing here knows a file or a key."""
