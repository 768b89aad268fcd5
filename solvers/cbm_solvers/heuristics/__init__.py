"""Rules that need no table over states, and rollouts on top of them."""
