"""The agents of Stable-Baselines3, with plain networks."""
