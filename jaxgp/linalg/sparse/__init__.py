"""Sparse `LDL'`: the structure is found on the host, and XLA follows the tables that result."""
