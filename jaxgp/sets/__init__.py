"""Constraint sets, one family to a file."""
