"""The graph network's weights, and what follows from them alone. It works with or without torch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic import ConfigDict, PositiveInt

from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.process.actions import TRAVEL
from cbm_training.graph.inputs import FEATURES, PLAIN_FEATURES
from cbm_training.runtime.documents import Data

FAINTEST = 1e-3  # added under the root, where its slope would be infinite
KINDS = TRAVEL + 1  # of actions: idle, repair, travel

_CHANGE_SCALE = 4.0  # one step changes a view only a little
_COURSES = (0.3, 1.2, 4.0, float("inf"))  # ranges of the curves from which a signal is mixed

Weights = Mapping[str, Any]  # arrays or tensors, by their names in the `state_dict`


class Shape(Data):
    """A network's size, as an agent's settings give it."""

    model_config = ConfigDict(extra="ignore")

    signals: PositiveInt = 32
    width: PositiveInt = 64
    extended: bool = False

    def check(self, instance: Instance, who: str) -> None:
        """Refuse an instance with variants that such a network cannot see."""
        seen = ("resources", "repair_periods") if self.extended else ()
        refuse_variants(instance, f"{who} is for", (*seen, "objective"))

    def linears(self) -> dict[str, tuple[int, int]]:
        """The inputs and outputs of each layer that has a bias."""
        features, hidden = (FEATURES, 64) if self.extended else (PLAIN_FEATURES, 32)
        plain = {"send.0": (features, hidden), "send.2": (hidden, self.signals * len(_COURSES))}
        width = self.width
        more = {"refine": (hidden, hidden), "fleet": (hidden, width), "gate": (width, width)}
        return plain | more if self.extended else plain

    def sizes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each weight."""
        sizes: dict[str, tuple[int, ...]] = {"log_reach": (self.signals,)}
        sizes |= dict.fromkeys(("context.weight", "change.weight"), (self.width, self.signals))
        sizes |= dict.fromkeys(("kind_bias", "kind_weight"), (KINDS, self.width))
        for name, (inputs, outputs) in self.linears().items():
            sizes |= {f"{name}.weight": (outputs, inputs), f"{name}.bias": (outputs,)}
        return sizes


class Layers(NamedTuple):
    """The network on one instance."""

    squares: Any  # the squared signals, by [row of features, distance, signal]
    context: Any  # [signals, width], from the view
    context_bias: Any
    change: Any  # [signals, width], from an action's change of the view
    gate: Any  # [width, width], from the positive part of the context
    gate_bias: Any
    kind_bias: Any  # [KINDS, width]
    kind_weight: Any


def layers_of(weights: Weights, inputs: Any, xp: Any) -> Layers:
    """`xp` is the module, numpy or torch, of the weights and of the tables of the `Inputs`."""

    def linear(name: str, x: Any) -> Any:
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def silu(x: Any) -> Any:
        half = x / 2
        return half + half * xp.tanh(half)

    hidden, zeros = silu(linear("send.0", inputs.features)), xp.zeros_like(weights["kind_bias"][0])
    if "gate.weight" in weights:
        hidden = hidden + silu(linear("refine", hidden))
        bias = linear("fleet", hidden[inputs.first_row].mean(0))
        gate, gate_bias = weights["gate.weight"].T, weights["gate.bias"]
    else:
        bias, gate, gate_bias = zeros, xp.diag(zeros), zeros
    mixtures = linear("send.2", hidden).reshape(len(hidden), len(_COURSES), -1)
    courses = xp.exp(-xp.stack([inputs.steps / reach for reach in _COURSES], 1))
    fading = xp.exp(-(inputs.steps[:, None] / xp.exp(weights["log_reach"])).clip(max=20))
    return Layers(
        squares=(courses @ mixtures * fading) ** 2,
        context=weights["context.weight"].T,
        context_bias=bias,
        change=_CHANGE_SCALE * weights["change.weight"].T,
        gate=gate,
        gate_bias=1 + gate_bias,
        kind_bias=weights["kind_bias"],
        kind_weight=weights["kind_weight"],
    )
