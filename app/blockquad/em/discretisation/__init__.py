"""The Maxwell operator on a Yee grid, and its solvers."""
