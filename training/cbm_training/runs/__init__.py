"""A training run: its plan, its folder, its loop, and the agent that it leaves."""
