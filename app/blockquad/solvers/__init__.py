"""Linear solves with A + s₀M, and the proof of a lower eigenvalue bound."""
