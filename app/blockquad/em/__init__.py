"""Electromagnetic geophysics, as an application of the core."""
