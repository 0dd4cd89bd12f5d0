"""The checks that decide when a run of `minimize` ends, and with which status."""
