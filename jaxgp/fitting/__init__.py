"""Least squares: its losses, its method and its error bars."""
