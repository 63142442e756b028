"""Grids, media and ports, and the symmetric operators built from them or from a user's matrix."""
