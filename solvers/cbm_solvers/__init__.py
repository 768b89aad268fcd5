"""Ground truth for cbm-gym: exact solutions, baselines, lower bounds and scores."""
