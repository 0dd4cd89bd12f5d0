"""`optimal_control`: a program by stages, solved by SQP on a Riccati recursion."""
