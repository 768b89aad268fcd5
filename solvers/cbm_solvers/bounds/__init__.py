"""Proven lower bounds on the optimal cost, for instances of any size."""
