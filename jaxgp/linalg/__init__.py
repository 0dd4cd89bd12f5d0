"""Matrices, factorizations and linear solves."""
