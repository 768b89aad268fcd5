"""Condition-based maintenance with one mobile resource, as Gymnasium environments."""

from cbm_gym import generators
from cbm_gym.catalog import BUILT_IN, load, save, to_dict
from cbm_gym.errors import InputError, InstanceError, InstanceWarning
from cbm_gym.files.document import from_dict
from cbm_gym.files.inspections import Estimate, estimate_deterioration
from cbm_gym.generators.fleet import from_networkx
from cbm_gym.instance import Asset, Instance
from cbm_gym.registration import register_environments

__version__ = "0.2.0"

__all__ = [
    "BUILT_IN",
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

register_environments()
