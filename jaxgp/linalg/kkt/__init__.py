"""The KKT interface, and its form for each kind of matrix."""
