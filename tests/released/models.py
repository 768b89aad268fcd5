"""Users' Stable-Baselines3 models. Their files name our classes by module path."""

import base64
import io
import json
import pickle
import zipfile

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

import cbm_gym
from cbm_training.graph import GraphPolicy
from released.behaviour import situations

INSTANCE = "banana"
ALGORITHMS = {"assets.zip": PPO, "graph.zip": MaskablePPO}


def trained(name):
    """A tiny model, after one update."""
    if name == "assets.zip":
        env = gymnasium.make("CBMMobile-v0", instance=INSTANCE, actions="assets")
        policy, arguments = "MlpPolicy", {"net_arch": [4]}
    else:
        env = gymnasium.make("CBMMobile-v0", instance=INSTANCE)
        policy = GraphPolicy
        arguments = {"instance": cbm_gym.load(INSTANCE), "signals": 4, "width": 8}
    settings = {"learning_rate": 0.02, "n_steps": 32, "batch_size": 32, "seed": 0}
    return ALGORITHMS[name](policy, env, policy_kwargs=arguments, **settings).learn(32)


def outputs(model):
    """The logarithms of the chances of the actions, and the values, in a few states."""
    observations = torch.as_tensor(situations(INSTANCE)[0][:4])
    with torch.no_grad():
        logits = model.policy.get_distribution(observations).distribution.logits
        return torch.cat([logits, model.policy.predict_values(observations)], 1).flatten().tolist()


def pickled_paths(path):
    """The names in our packages that a model's file holds."""
    found = set()

    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}:{name}")
            return super().find_class(module, name)

    with zipfile.ZipFile(path) as archive:
        for entry in json.loads(archive.read("data")).values():
            if isinstance(entry, dict) and ":serialized:" in entry:
                Listener(io.BytesIO(base64.b64decode(entry[":serialized:"]))).load()
    return sorted(name for name in found if name.startswith("cbm_"))
