"""The rules: the state's layout, the actions, one period, and the solvers' tables."""
