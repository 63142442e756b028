"""Tensor grids, their media and ports, and the diffusion and Maxwell operators on them."""
