"""`InteriorPoint`, on linear rows and on cones."""
