"""The expected cost of a given policy: exact, or simulated."""
