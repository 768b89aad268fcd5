"""What a problem is: the instance and its graph, their checks and limits."""
