"""Condition-based maintenance with one mobile resource, as Gymnasium environments."""

from cbm_gym.catalog import BUILT_IN, load
from cbm_gym.errors import InputError, InstanceError, InstanceWarning
from cbm_gym.instance import Asset, Instance

__all__ = [
    "BUILT_IN",
    "Asset",
    "InputError",
    "Instance",
    "InstanceError",
    "InstanceWarning",
    "load",
]
