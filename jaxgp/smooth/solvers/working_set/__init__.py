"""`Rosen` and `Manifold`, which keep a working set of rows."""
