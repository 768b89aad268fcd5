"""The policy to beat where there is no optimum."""

from importlib.util import find_spec

from cbm_gym import InputError, Instance
from cbm_training.trained import pretrained_folder


def best_known(instance: Instance) -> str:
    """ "pretrained" if an agent ships for the instance and can be run, else "index"."""
    try:
        pretrained_folder(instance)
    except InputError:
        return "index"
    return "pretrained" if find_spec("sb3_contrib") else "index"
