"""Linear solves: with A + s₀M for a pole, and for the fields of steady currents."""
