"""Whether a grid and the diffusive equations suit a survey."""
