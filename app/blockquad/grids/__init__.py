"""Operators on tensor grids: their conductivities, their stencil kernel and solvers, and 2D diffusion."""
