"""The derivatives of `minimize`."""
