"""Rows and bounds, and what methods do with them."""
