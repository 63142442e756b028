"""Derivatives of the answers by ln σ of each cell, from the bases of a run with a pole."""
