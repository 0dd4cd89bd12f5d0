"""Terms of the objective that have kinks, each known by its value and its proximal map."""
