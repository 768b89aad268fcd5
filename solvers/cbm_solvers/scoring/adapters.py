from cbm_solvers.scoring.player import as_policy as as_policy  # OLD NAME
