"""The network that is shared over assets and moves, for your own runs. Its names import torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbm_training.graph.network import GraphNetwork
    from cbm_training.graph.ppo import GraphPolicy

__all__ = ["GraphNetwork", "GraphPolicy"]

_MODULES = {"GraphNetwork": "network", "GraphPolicy": "ppo"}


def __getattr__(name: str) -> Any:
    """Import on first use, since saved agents act through this package without torch."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
