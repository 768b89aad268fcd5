"""Saying what to install when an optional dependency is missing."""

from importlib.util import find_spec

from cbm_gym.model.errors import InputError

_MODULES = {
    "train": ("torch", "stable_baselines3", "sb3_contrib", "tensorboard"),
    "cluster": ("distributed",),
}


class MissingExtraError(InputError, ImportError):
    """An optional part of cbm-gym was asked for, but is not installed."""


def require_extra(extra: str, purpose: str) -> None:
    """Raise unless the packages of that extra are installed."""
    if missing := [name for name in _MODULES[extra] if find_spec(name) is None]:
        raise MissingExtraError(
            f"{purpose} needs the {extra} extra ({missing[0]} is missing): "
            f'pip install "cbm-gym[{extra}]"'
        )
