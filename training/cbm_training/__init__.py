"""Learning agents and the benchmark runner. Importing this package does not load torch."""

from cbm_training.agents import AGENTS
from cbm_training.runs.agent import Agent, load
from cbm_training.runs.training import train

__all__ = ["AGENTS", "Agent", "load", "train"]
