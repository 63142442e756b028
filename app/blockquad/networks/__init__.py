"""Graphs and their Laplacians, as an application of the core."""
