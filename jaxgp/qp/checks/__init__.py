"""The checks that decide the status of a QP."""
