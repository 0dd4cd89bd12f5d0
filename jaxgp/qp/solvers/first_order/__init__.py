"""`PrimalDual` and `ADMM`."""
