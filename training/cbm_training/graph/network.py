"""A network whose weights are shared over assets and moves, so that they fit any instance.

Each asset sends a vector of signals. They depend on its condition, deterioration and costs, and
fade with graph distance at learnt rates. The *view* from a node is the root of the summed squares
of the signals that reach it: a nearby failure stands out, and a crowd of worn assets adds up.

An action is judged by the view from where the resource is, and by how the action changes that view:
a move changes the node, and a repair makes one asset new.

In an *extended* network the signals also depend on what a repair is worth to the asset alone, and
on the load around it and on the whole fleet. The view then also gates the judgement of each action.
"""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.process.actions import REPAIR, TRAVEL
from cbm_gym.runtime.arrays import Array
from cbm_training.agents.networks import load_arrays
from cbm_training.graph.inputs import build_inputs, outlooks
from cbm_training.graph.weights import FAINTEST, KINDS, Layers, Shape, layers_of

_COUNTED_ROWS_PER_ASSET = 32


class GraphNetwork(nn.Module):
    """Maps observations [N, entries] (int64) to preferences [N, actions], or [N, k, actions].

    Preferences for actions that are not allowed mean nothing, so mask them.
    """

    def __init__(
        self, instance: InstanceLike, *, signals: int = 32, width: int = 64, extended: bool = False
    ) -> None:
        super().__init__()
        self._instance = load(instance)
        self.shape = Shape(signals=signals, width=width, extended=extended)
        self.shape.check(self._instance, "GraphNetwork:")
        self.tables = build_inputs(self._instance, extended)
        self.inputs = nn.Module()  # the same as buffers, which follow the module to its device
        for name, table in self.tables._asdict().items():
            self.inputs.register_buffer(name, torch.from_numpy(table), persistent=False)
        linears = self.shape.linears()
        first, last = (nn.Linear(*linears.pop(name)) for name in ("send.0", "send.2"))
        self.send = nn.Sequential(first, nn.SiLU(), last)
        self.log_reach = nn.Parameter(torch.linspace(0.0, 3.0, signals))
        self.context = nn.Linear(signals, width, bias=False)
        self.change = nn.Linear(signals, width, bias=False)
        self.kind_bias = nn.Parameter(0.1 * torch.randn(KINDS, width))
        self.kind_weight = nn.Parameter(0.01 * torch.randn(KINDS, width))
        for name, sizes in linears.items():
            self.add_module(name, nn.Linear(*sizes))

    def forward(self, observations: Tensor, masks: Tensor | None = None) -> Tensor:
        preferences = self.judge(observations)[0]
        return preferences.unflatten(0, (len(observations), *self._instance.action_shape))

    def squared_signals(self) -> Tensor:
        """By [row of `inputs.features`, distance, signal]."""
        return self._layers().squares

    def judge(self, observations: Tensor, actions: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The preferences for `actions` [N, any], by default all, and the views [N, signals].

        A team has one row for each resource in each observation.
        """
        if observations.shape[1] > len(self.tables.first_row) + 1:
            seen = outlooks(self._instance, self.tables, observations.cpu().numpy())
            observations = torch.from_numpy(seen).to(observations)
        if actions is None:
            every = torch.arange(self._instance.num_actions).to(observations)
            actions = every.expand(len(observations), -1)
        inputs, layers, nodes = cast(Any, self.inputs), self._layers(), observations[:, -1:]
        rows = observations[:, :-1] + inputs.first_row
        places = torch.cat([nodes, inputs.destinations[nodes, actions]], dim=1)
        picks = inputs.distances[places] + rows[:, None] * len(inputs.steps)
        sums = _sum_rows(layers.squares.flatten(0, 1), picks)
        here, after = sums.split([1, actions.shape[1]], dim=1)

        asset = nodes.clamp(max=rows.shape[1] - 1)
        new_and_now = torch.cat([inputs.first_row[asset], rows.gather(1, asset)], 1)
        as_new, as_now = functional.embedding(new_and_now, layers.squares[:, 0]).split(1, dim=1)
        after = torch.where((actions == REPAIR)[..., None], after + (as_new - as_now), after)
        view, later = (here + FAINTEST).sqrt(), (after.relu() + FAINTEST).sqrt()

        kinds = functional.one_hot(actions.clamp(max=TRAVEL), KINDS).to(view)
        context = view @ layers.context + layers.context_bias
        hidden = (context + (later - view) @ layers.change + kinds @ layers.kind_bias).relu()
        gate = context.relu() @ layers.gate + layers.gate_bias
        return ((hidden * gate) @ layers.kind_weight.T * kinds).sum(dim=2), view[:, 0]

    def _layers(self) -> Layers:
        return layers_of(dict(self.named_parameters()), self.inputs, torch)


def network_with(weights: Mapping[str, Array], instance: Instance, shape: Shape) -> nn.Module:
    """A network that holds some weights. It leaves torch's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        return load_arrays(GraphNetwork(instance, **shape.model_dump()), weights)


def _sum_rows(table: Tensor, picks: Tensor) -> Tensor:
    """`table[picks].sum(dim=-2)`. For a short table, counting the picks is much faster."""
    if len(table) > _COUNTED_ROWS_PER_ASSET * picks.shape[-1]:
        bags = functional.embedding_bag(picks.flatten(0, 1), table, mode="sum")
        return bags.unflatten(0, picks.shape[:2])
    counts = table.new_zeros(*picks.shape[:2], len(table))
    return counts.scatter_add_(2, picks, table.new_ones(1).expand(picks.shape)) @ table
