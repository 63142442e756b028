"""Bᵀφ(A)B with error bounds, from one block Lanczos run."""
