"""What seeded programs see, as plain data. Only released names are used."""

import hashlib
from collections import defaultdict
from pathlib import Path

import gymnasium
import networkx as nx
import numpy as np

import cbm_gym
import cbm_solvers
import cbm_training
from cbm_gym import generators
from released import small

PERIODS = 60
INFO = ("action_mask", "repair_cost", "downtime_cost", "travel_cost", "invalid_action")
VARIANTS = {
    **{name: {"observation": name} for name in ("one_hot", "features", "index")},
    "assets": {"actions": "assets"},
    "random_start": {"random_start": True},
}
LATER_VARIANTS = {
    "belief": ("CBMMobile-BananaAlerts-v0", {"observation": "belief"}),
    "team, features": ("CBMMobile-Grid6Team-v0", {"observation": "features", "actions": "assets"}),
    "long repairs": ("CBMMobile-v0", {"instance": small.instance("long-repairs")}),
    "team, belief": (
        "CBMMobile-v0",
        {"instance": small.instance("team-beliefs"), "observation": "belief"},
    ),
}
FAST_RANDOM = ("CBMMobile-v0", "CBMMobile-Grid6Team-v0", "belief", "NextStep", "SameStep")
AUTORESET_MODES = ("NextStep", "SameStep", "Disabled")
GENERATED = {
    "banana_tree": lambda: generators.banana_tree(3, 2, 2),
    "path": lambda: generators.path(5, assets=2, seed=3),
    "cycle": lambda: generators.cycle(6, assets=[4, {"node": 1, "condition": 2, "repair": 5}]),
    "star": lambda: generators.star(4, deterioration=generators.stepwise_deterioration(6, 0.1)),
    "grid": lambda: generators.grid(3, 4, assets=5, start="r1c1", name="x", description="y"),
    "complete": lambda: generators.complete(4, repair=3, downtime=7, travel=0.25, discount=0.9),
    "random_geometric": lambda: generators.random_geometric(12, assets=5, seed=1),
    "from_networkx": lambda: cbm_gym.from_networkx(
        nx.Graph([("b", "a", {"km": 7}), ("a", "c", {"km": 1})]), length="km", speed=2
    ),
    "sites": lambda: generators.sites([2, 3]),
    "variants": lambda: generators.grid(2, 3, resources=2, repair_periods=2, signals=[0, 0, 1, 2]),
}
SCORES = {  # the kind of instance, the baseline or the two to compare, and the method
    "exact": ("plain", ["reactive"], "exact"),
    "exact, team": ("team", ["reactive"], "exact"),
    "exact, average": ("average", ["random"], "exact"),
    "regret": ("plain", ["random"], "regret"),
    "regret, team": ("team", ["reactive"], "regret"),
    "simulation": ("plain", ["reactive"], "simulation"),
    "simulation, average": ("average", ["reactive"], "simulation"),
    "simulation, signals": ("beliefs", ["reactive"], "simulation"),
    "compare, exact": ("plain", ["reactive", "idle"], "exact"),
    "compare, simulation": ("team", ["reactive", "random"], "simulation"),
}
# The other rules take their parameters from a tuning, which is slow.
POLICIES = ("reactive", "rollout-reactive", "pretrained")
# A release may ship better agents under that name. The one of 0.1.0 must go on acting as it did.
PRETRAINED_THEN = Path(__file__).parents[1] / "fixtures" / "training" / "graph" / "abilene"


def digest(values):
    """The type, shape and hash of an array, rounded well above the error of a sum."""
    array = np.asarray(values)
    rounded = array.astype("<f8").round(9) + 0.0
    return f"{array.dtype}{list(array.shape)} {hashlib.sha256(rounded.tobytes()).hexdigest()[:12]}"


def sketch(values):
    """The type, shape and a weighted sum of an array, for where float32 rounds too coarsely."""
    array = np.asarray(values)
    weights = draws(201, array.size) / 100 - 1
    total = weights @ array.ravel() / np.sqrt(array.size)
    return [f"{array.dtype}{list(array.shape)}", float(total)]


def draws(bounds, shape):
    """Whole numbers below `bounds`, the same in every release of NumPy."""
    return (np.random.PCG64(0).random_raw(shape) >> 1).astype(np.int64) % bounds


def registration(env_id):
    spec = gymnasium.spec(env_id)
    return {
        "entry_points": [spec.entry_point, spec.vector_entry_point],
        "time_limit": spec.max_episode_steps,
        "fingerprint": cbm_gym.load(spec.kwargs["instance"]).fingerprint,
    }


def trajectory(env_id, **arguments):
    """The spaces, and three episodes of arbitrary actions, some of which are not allowed."""
    vector = "num_envs" in arguments
    env = (gymnasium.make_vec if vector else gymnasium.make)(env_id, **arguments)
    choices = env.single_action_space if vector else env.action_space
    seen, mode = defaultdict(list), env.metadata["autoreset_mode"].value if vector else None

    def note(observation, info, begins):
        """Where an episode begins, the release's info held the mask alone."""
        seen["observation"].append(observation)
        seen["action_masks"].append(env.unwrapped.action_masks())
        if "final_obs" in info:
            seen["final_obs"].append(info["final_obs"])
        for key in ["action_mask"] if begins else INFO:
            seen[key].append(info[key])

    count = choices.n if isinstance(choices, gymnasium.spaces.Discrete) else choices.nvec
    for start in ({"seed": 7}, {}, {"seed": 8, "options": {"random": True}}):
        note(*env.reset(**start), True)
        ended = False
        for action in draws(count, (PERIODS, *env.action_space.shape)):
            observation, reward, terminated, truncated, info = env.step(action)
            note(observation, info, "final_obs" in info or ended)
            ended = mode == "NextStep" and truncated.all()
            seen["reward"].append(reward)
            seen["ends"].append([terminated, truncated])
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    summary = sketch if arguments.get("observation") == "belief" else digest
    return {name: _space(space) for name, space in spaces.items()} | {
        name: summary(values) for name, values in seen.items()
    }


def trajectory_cases(ids):
    """The id and arguments of each trajectory, by name."""
    single = {env_id: (env_id, {}) for env_id in ids}
    single |= {name: ("CBMMobile-v0", arguments) for name, arguments in VARIANTS.items()}
    single["time limit"] = "CBMMobile-v0", {"max_episode_steps": 25}
    single |= LATER_VARIANTS
    vector = single | {
        mode: ("CBMMobile-v0", {"autoreset_mode": mode, "max_episode_steps": 25})
        for mode in AUTORESET_MODES
    }
    for name in FAST_RANDOM:
        env_id, arguments = vector[name]
        vector[f"{name}, fast_random"] = env_id, arguments | {"fast_random": True}
    return single | {
        f"{name}, vector": (env_id, arguments | {"num_envs": 3})
        for name, (env_id, arguments) in vector.items()
    }


def generated(name):
    instance = GENERATED[name]()
    return {"fingerprint": instance.fingerprint, "nodes": " ".join(instance.nodes)}


def situations(instance):
    """Observations and masks of arbitrary states."""
    env = gymnasium.make_vec("CBMMobile-v0", num_envs=60, instance=instance)
    observations, _ = env.reset(seed=1, options={"random": True})
    return observations, env.action_masks()


def policy_actions(name):
    """The instance has no symmetries, so rounding does not choose between equal actions."""
    make = cbm_training.load if name == "pretrained" else cbm_solvers.baseline
    source = PRETRAINED_THEN if name == "pretrained" else name
    return " ".join(map(str, make(source, "abilene")(*situations("abilene"))))


def scored(name):
    """Under signals the reference is only bracketed, and so is left out."""
    kind, names, method = SCORES[name]
    instance = small.instance(kind)
    policies = [cbm_solvers.baseline(baseline, instance) for baseline in names]
    arguments = {"method": method, "seed": 3, "episodes": None if method == "exact" else 300}
    if len(policies) == 2:
        return cbm_solvers.compare(*policies, instance, **arguments).to_dict()
    arguments |= {"details": kind == "plain", "reference": not instance.has_signals}
    found = cbm_solvers.score(*policies, instance, **arguments).to_dict()
    return found | {"mistakes": found["mistakes"][:2]}


def _space(space):
    limits = [getattr(space, name, None) for name in ("n", "nvec", "start", "low", "high")]
    numbers = np.concatenate([np.ravel(limit) for limit in limits if limit is not None])
    return f"{type(space).__name__} {space.dtype}{list(space.shape)}, limits {digest(numbers)}"
