"""The network that is shared over assets and moves, for your own runs. This imports torch."""

from cbm_training.graph.network import GraphNetwork
from cbm_training.graph.ppo import GraphPolicy

__all__ = ["GraphNetwork", "GraphPolicy"]
