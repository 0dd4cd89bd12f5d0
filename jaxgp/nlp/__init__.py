"""The globalization and the barrier method that `minimize` and `optimal_control` share."""
