"""What every part shares: the result, the options and the checks of input."""
