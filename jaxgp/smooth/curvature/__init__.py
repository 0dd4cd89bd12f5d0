"""Models of the Hessian, one to a file, and estimates of its extreme eigenvalues."""
