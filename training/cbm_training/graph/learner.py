"""What the two graph agents share: their network's shape, and starting from another policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.process.actions import action_masks
from cbm_gym.process.states import nodes_of, places_of
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.player import as_player, as_policy
from cbm_solvers.scoring.policies import ask
from cbm_training.agents.learner import AgentSettings
from cbm_training.agents.networks import restore_state, training_state
from cbm_training.graph.network import GraphNetwork
from cbm_training.graph.soap import Soap
from cbm_training.graph.weights import Shape

_EPISODES = 400  # whose states are imitated
_STATES_PER_EPISODE = 100  # about so many of each are kept, whatever the discount
_STATES_PER_UPDATE = 256
_IMITATION_RATE = 0.012


class GraphSettings(AgentSettings):
    """The settings of both graph agents."""

    signals: PositiveInt
    width: PositiveInt
    extended: bool
    start: str  # a baseline or a saved agent to start from; empty for random weights
    imitation_updates: NonNegativeInt  # if the start is not a network of the same shape


class GraphLearner:
    """The part of a `Learner` that does not depend on how it learns.

    The critic's preference for idling is its value of a state.
    """

    def __init__(self, instance: Instance, settings: Any, seed: int) -> None:
        self._instance, self._settings = instance, settings
        self._generator = np.random.default_rng(seed)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.network, self.critic = (self.untrained(instance, settings) for _ in range(2))
        self._modules = nn.ModuleDict({"network": self.network, "critic": self.critic})
        self._optimizer = Soap([{"params": part.parameters()} for part in self._modules.values()])

    @classmethod
    def untrained(cls, instance: Instance, settings: GraphSettings) -> GraphNetwork:
        return GraphNetwork(instance, **settings.model_dump(include=set(Shape.model_fields)))

    def start_from(self, policy: Any) -> None:
        """Take over a policy's weights if they fit, and else imitate it."""
        theirs, ours = getattr(policy, "network", None), self.network
        if isinstance(theirs, GraphNetwork) and theirs.shape == ours.shape:
            ours.load_state_dict(theirs.state_dict())
        else:
            self._imitate(as_policy(policy, self._instance))

    def state(self) -> dict[str, Tensor]:
        return training_state(self._modules, self._optimizer)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        restore_state(self._modules, self._optimizer, state)

    def _descend(self, *rates: float) -> None:
        """Take a step at the network's and the critic's learning rates."""
        for group, rate in zip(self._optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        self._optimizer.step()
        self._optimizer.zero_grad()

    def _imitate(self, policy: Any) -> None:
        """Learn a policy's actions, in its own states and with the resource elsewhere."""
        instance, generator = self._instance, self._generator
        visited, optimizer = self._visit(policy), Soap(self.network.parameters(), _IMITATION_RATE)
        for _ in range(self._settings.imitation_updates):
            states = visited[generator.integers(len(visited), size=_STATES_PER_UPDATE)]
            moved = nodes_of(instance, states[::3])
            moved[:] = generator.integers(len(instance.nodes), size=moved.shape)
            places_of(instance, states[::3])[1][:] = 0
            if reset := reset_of(policy):
                reset(len(states))
            masks = action_masks(instance, states)
            preferences = self.network(torch.from_numpy(states))
            allowed = preferences.masked_fill(~torch.from_numpy(masks), -1e9).flatten(0, -2)
            actions = torch.from_numpy(ask(policy, instance, states))
            actions = actions.flatten(0, -2) if actions.is_floating_point() else actions.flatten()
            functional.cross_entropy(allowed, actions).backward()
            optimizer.step()
            optimizer.zero_grad()

    def _visit(self, policy: Any) -> np.ndarray:
        """States that a policy visits, about as often as the discount weighs them."""
        seen: list[np.ndarray] = []
        keep = min(_STATES_PER_EPISODE * (1 - self._instance.discount), 1)

        def note(states: np.ndarray, actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
            seen.append(states[self._generator.random(len(states)) <= keep * weights])
            return weights

        simulator = Simulator(self._instance, int(self._generator.integers(2**63)))
        simulator.play(as_player(policy, self._instance), range(_EPISODES), note)
        return np.concatenate(seen)
