"""The one drawing of the graph, which serves rendering, figures and the report.

`layout` places the nodes, `shapes` turns them into discs, polygons and text, and `canvas` and `svg`
paint those. Points are complex numbers x + iy, in a unit of about one step between nodes.
"""
