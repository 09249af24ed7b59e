"""The public proximal operators, one to a file."""
