"""The exact optimum of one resource with repairs of one period, in a table of all states.

`converge` comes close by `sweep` or `jacobi`, which solve `rows` exactly, and proves by `backup`.
"""
