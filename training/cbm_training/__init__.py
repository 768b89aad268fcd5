"""Learning agents for cbm-gym, and the benchmark runner."""
