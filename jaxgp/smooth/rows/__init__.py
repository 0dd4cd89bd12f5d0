"""The parts of the methods that work on a set's rows, and not on its projection."""
