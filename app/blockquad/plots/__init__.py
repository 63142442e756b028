"""A model in, a matplotlib figure out. Nothing here needs a display."""
