"""Methods for `minimize`, one to a file."""
