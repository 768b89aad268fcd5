"""A training run: its description, its folder, its loop, and the agent that it leaves."""
