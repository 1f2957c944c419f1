"""The user's function and parameters, made ready for the loop."""
