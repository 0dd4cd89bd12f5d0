"""`DualActiveSet`, with its pivot table and its form for elastic rows."""
