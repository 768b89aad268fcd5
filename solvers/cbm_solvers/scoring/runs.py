from cbm_solvers.scoring.player import play as play  # OLD NAME
