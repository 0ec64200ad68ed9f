"""The inputs of the trained networks."""
