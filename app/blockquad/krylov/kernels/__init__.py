"""The passes over the n×p blocks, one implementation a module."""
