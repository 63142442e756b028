"""A problem file in; an operator, ports and settings out."""
