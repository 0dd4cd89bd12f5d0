"""Users' functions: hoisting their closures, comparing them, and rerolling their loops."""
