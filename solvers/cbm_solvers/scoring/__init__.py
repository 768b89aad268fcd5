"""What a policy costs, exactly or by simulation, and how far that is from optimal."""
