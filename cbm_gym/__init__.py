"""Condition-based maintenance with one mobile resource, as Gymnasium environments."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from cbm_gym import generators, model
from cbm_gym.files.document import from_dict
from cbm_gym.files.inspections.estimate import Estimate, estimate_deterioration
from cbm_gym.generators.fleet import from_networkx
from cbm_gym.instances.catalog import BUILT_IN, SUITES, load, register_environments, save, to_dict
from cbm_gym.instances.catalog import InstanceLike as InstanceLike
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import InputError, InstanceError, InstanceWarning
from cbm_gym.model.instance import Instance

__version__ = "0.3.0"

__all__ = [
    "BUILT_IN",
    "SUITES",
    "Asset",
    "Estimate",
    "InputError",
    "Instance",
    "InstanceError",
    "InstanceWarning",
    "estimate_deterioration",
    "from_dict",
    "from_networkx",
    "generators",
    "load",
    "save",
    "to_dict",
]

# Pickles of release 0.1, as in Stable-Baselines3 files, name an instance's classes by these paths.
for _name in ("checks", "errors", "graph", "instance"):
    sys.modules[f"cbm_gym.{_name}"] = getattr(model, _name)

register_environments()

if not TYPE_CHECKING:  # or any misspelt name would pass

    def __getattr__(name: str) -> object:
        """These modules need an extra, and so are imported when they are first used."""
        if name not in ("jax_env", "multi_agent"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f"{__name__}.{name}")
