"""Users' files: the calls that made them, and what they answer. Only released names are used."""

import gymnasium
import numpy as np

import cbm_solvers
import cbm_training
from cbm_training.benchmark import run_benchmark
from released import small

INSTANCES = ("team-beliefs.json", "team-beliefs.yaml", "team-beliefs.toml", "team-average.json")
SOLUTIONS = ("counted", *(kind for kind in small.CHANGES if kind != "plain"))
SOLVER_CHECKPOINTS = ("counted", "team", "average")

# At this rate the weights stay as they are, so a resumed run must act as its checkpoint does.
_ROUND = {"num_envs": 8, "batch_size": 32, "learning_rate": 1e-12}
_PPO = _ROUND | {"hidden": [4], "n_steps": 4}
_GRAPH = {"signals": 4, "width": 8, "start": ""}
_DUELS = {"duels": 8, "learning_rate": 1e-12, "extended": False}
RUNS = {  # the kind of instance, the steps, and the settings
    "ppo": ("team", 64, _PPO),
    "dqn": (
        "long-repairs",
        1024,
        _ROUND | {"hidden": [4], "learning_starts": 8, "buffer_size": 64},
    ),
    "recurrent-ppo": ("beliefs", 64, _PPO | {"lstm_hidden_size": 4}),
    "belief-ppo": ("beliefs", 64, _PPO),
    "graph-ppo": ("team", 64, _ROUND | _GRAPH | {"n_steps": 4}),
    "policy-iteration": ("plain", 20_000, _GRAPH | _DUELS),
}


def solve(kind, **arguments):
    method = "counting" if kind == "counted" else "auto"
    return cbm_solvers.solve(small.instance(kind), method=method, cache=False, **arguments)


def train(agent, out):
    kind, steps, settings = RUNS[agent]
    return cbm_training.train(
        small.instance(kind), agent, steps=steps, settings=settings, out=out, curve_points=2
    )


def benchmark(out):
    kind, steps, settings = RUNS["ppo"]
    return run_benchmark(
        [small.instance(kind)], ["ppo"], out, steps=steps, settings=settings, workers=1
    )


def played(policy, instance):
    """The actions of a policy, which may have a memory, in a few seeded episodes."""
    env = gymnasium.make_vec("CBMMobile-v0", num_envs=8, instance=instance)
    observations, _ = env.reset(seed=2, options={"random": True})
    if instance.has_signals:
        policy.reset(env.num_envs)
    actions = []
    for _ in range(12):
        masks = env.action_masks().reshape(*env.action_space.shape, -1)
        actions.append(policy(observations, masks))
        observations = env.step(actions[-1])[0]
    return "".join(map(str, np.ravel(actions)))


def traits(agent):
    """How it acts, and the size of its weights, whatever their names."""
    squares = sum(weight.detach().double().square().sum() for weight in agent.network.parameters())
    return {"played": played(agent, agent.instance), "squares": float(squares)}


def answers(solution):
    instance = solution.instance
    found = {
        "fingerprint": instance.fingerprint,
        "cost": solution.cost,
        "error_bound": solution.error_bound,
        "played": played(solution.policy, instance),
    }
    if not instance.has_signals:
        found["states"] = [
            {
                "value": solution.value(*state),
                "action": solution.action(*state),
                "q_values": solution.q_values(*state).tolist(),
                "best_actions": solution.best_actions(*state),
            }
            for state in _states(instance)
        ]
    if instance.variants == ("objective",):
        found |= {"values": solution.values.tolist(), "actions": solution.actions.tolist()}
    return found


def _states(instance):
    """Conditions, nodes and busy periods. A team stands together, and apart in either order."""
    count, (first, second, third) = len(instance.assets), instance.nodes[:3]
    places = [first, second, third]
    if instance.num_resources > 1:
        places = [[first, first], [third, second], [second, third]]
    conditions = [(2, 1, 0), (1, 2, 2), (0, 2, 1)]
    states = [(worn[:count], place) for worn, place in zip(conditions, places, strict=True)]
    if instance.longest_repair > 1:
        busy = ([first, third], [1, 0]) if instance.num_resources > 1 else (first, 1)
        states.append(((0, 1), *busy))
    return states
