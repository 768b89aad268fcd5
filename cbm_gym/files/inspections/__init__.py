"""From a log of inspections to a deterioration matrix."""
