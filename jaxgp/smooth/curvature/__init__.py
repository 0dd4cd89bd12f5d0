"""Models of the Hessian, one to a file."""
