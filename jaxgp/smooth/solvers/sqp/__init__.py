"""`ScaledProjection`, which under nonlinear constraints is SQP."""
