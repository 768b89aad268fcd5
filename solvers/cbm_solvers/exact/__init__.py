"""Dynamic programming over every state, without a transition matrix."""
