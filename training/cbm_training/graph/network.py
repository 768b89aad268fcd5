"""A network whose weights are shared over assets and moves, so that they fit any instance.

Each asset sends a vector of signals. They depend on its condition, deterioration and costs, and
fade with graph distance at learnt rates. The *view* from a node is the root of the summed squares
of the signals that reach it: a nearby failure stands out, and a crowd of worn assets adds up.

An action is judged by the view from where the resource is, and by how the action changes that view:
a move changes the node, and a repair makes one asset new.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import REPAIR, TRAVEL
from cbm_gym.process.states import conditions_of, nodes_of
from cbm_training.graph.inputs import FEATURES, Inputs

FAINTEST = 1e-3  # added under the root, where its slope would be infinite
CHANGE_SCALE = 4.0  # one step changes a view only a little

_SHAPES = (0.3, 1.2, 4.0, torch.inf)  # ranges of the curves from which a signal's course is mixed
_COUNTED_ROWS_PER_ASSET = 32


class GraphNetwork(nn.Module):
    """Maps observations [N, n + 1] (int64) to preferences [N, actions].

    Preferences for actions that are not allowed mean nothing, so mask them.
    """

    def __init__(self, instance: InstanceLike, *, signals: int = 32, width: int = 64) -> None:
        super().__init__()
        self._instance = load(instance)
        refuse_variants(self._instance, "GraphNetwork: is for")
        self.inputs = Inputs(self._instance)
        self.send = nn.Sequential(
            nn.Linear(FEATURES, 32), nn.SiLU(), nn.Linear(32, signals * len(_SHAPES))
        )
        self.log_reach = nn.Parameter(torch.linspace(0.0, 3.0, signals))
        self.context = nn.Linear(signals, width, bias=False)
        self.change = nn.Linear(signals, width, bias=False)
        self.kind_bias = nn.Parameter(0.1 * torch.randn(TRAVEL + 1, width))  # idle, repair, travel
        self.kind_weight = nn.Parameter(0.01 * torch.randn(TRAVEL + 1, width))

    def forward(self, observations: Tensor, masks: Tensor | None = None) -> Tensor:
        return self.judge(observations)[0]

    def squared_signals(self) -> Tensor:
        """By [row of `inputs.features`, distance, signal]."""
        steps = self.inputs.steps[:, None]
        mixtures = self.send(self.inputs.features).unflatten(1, (len(_SHAPES), -1))
        shapes = torch.exp(-steps / steps.new_tensor(_SHAPES))
        fading = torch.exp(-(steps / self.log_reach.exp()).clamp(max=20))
        return (shapes @ mixtures * fading).square()

    def judge(self, observations: Tensor, actions: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The preferences for `actions` [N, any], by default all, and the views [N, signals]."""
        inputs, nodes = self.inputs, nodes_of(self._instance, observations)[:, None]
        if actions is None:
            actions = torch.arange(inputs.destinations.shape[1]).to(nodes).expand(len(nodes), -1)
        table = self.squared_signals()
        rows = conditions_of(self._instance, observations) + inputs.first_row
        places = torch.cat([nodes, inputs.destinations[nodes, actions]], dim=1)
        sums = _sum_rows(
            table.flatten(0, 1), inputs.distances[places] + rows[:, None] * table.shape[1]
        )
        here, after = sums.split([1, actions.shape[1]], dim=1)

        asset = nodes.clamp(max=rows.shape[1] - 1)
        own = functional.embedding(
            torch.cat([inputs.first_row[asset], rows.gather(1, asset)], 1), table[:, 0]
        )
        after = after + (actions == REPAIR)[..., None] * (own[:, :1] - own[:, 1:])
        view, later = (here + FAINTEST).sqrt(), (after.relu() + FAINTEST).sqrt()

        kinds = functional.one_hot(actions.clamp(max=TRAVEL), TRAVEL + 1).to(view)
        hidden = (
            self.context(view) + self.change(CHANGE_SCALE * (later - view)) + kinds @ self.kind_bias
        )
        return (hidden.relu() @ self.kind_weight.T * kinds).sum(dim=2), view[:, 0]


def _sum_rows(table: Tensor, picks: Tensor) -> Tensor:
    """`table[picks].sum(dim=-2)`. For a short table, counting the picks is much faster."""
    if len(table) > _COUNTED_ROWS_PER_ASSET * picks.shape[-1]:
        bags = functional.embedding_bag(picks.flatten(0, 1), table, mode="sum")
        return bags.unflatten(0, picks.shape[:2])
    counts = table.new_zeros(*picks.shape[:2], len(table))
    return counts.scatter_add_(2, picks, table.new_ones(1).expand(picks.shape)) @ table
