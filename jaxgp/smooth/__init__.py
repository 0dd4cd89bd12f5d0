"""Minimization of a smooth function over a set."""
