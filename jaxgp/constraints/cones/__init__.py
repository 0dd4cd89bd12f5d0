"""The cones that the interior-point method knows, behind one interface."""
