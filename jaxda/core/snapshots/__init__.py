"""Make a compiled program follow the Python variables that a user's code reads."""
