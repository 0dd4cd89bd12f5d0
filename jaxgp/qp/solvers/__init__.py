"""Methods for quadratic and linear programs, one to a file."""
