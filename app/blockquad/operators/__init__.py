"""A checked A, M and B, and the interfaces by which an operator offers its own kernel, pencil and solver."""
