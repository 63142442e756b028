"""The experiments of the paper. Each has a collective `measure`, and a `report` that one rank makes from its result."""
