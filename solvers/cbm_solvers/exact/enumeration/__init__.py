"""The exact optimum of one resource with repairs of one period, in a table of all states.

`method` comes close by a Gauss-Seidel `sweep` or a Jacobi one, which solve `rows` exactly, and
proves by `backup`.
"""
