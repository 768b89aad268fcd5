"""Seeded trajectories of the JAX and PettingZoo environments. Only released names are used."""

from collections import defaultdict

import jax
import numpy as np

from cbm_gym import jax_env, multi_agent
from released import small
from released.behaviour import INFO, PERIODS, digest, draws, sketch

CASES = {
    "jax": ("plain", {"observation": "features", "random_start": True}),
    "jax, team": ("team", {}),
    "jax, belief": ("beliefs", {"observation": "belief", "actions": "assets"}),
    "pettingzoo": ("plain", {"observation": "one_hot", "random_start": True}),
    "pettingzoo, team": ("team-beliefs", {"actions": "assets"}),
}


def trajectory(name):
    kind, arguments = CASES[name]
    play = _in_jax if name.startswith("jax") else _in_pettingzoo
    return play(small.instance(kind), **arguments)


def _in_jax(instance, **arguments):
    env = jax_env.make(instance, max_episode_steps=25, **arguments)
    actions = draws(env.num_actions, (PERIODS, *env.action_space().shape))

    def step(state, given):
        key, action = given
        observation, state, reward, done, info = env.step(key, state, action)
        seen = {key: info[key] for key in (*INFO, "final_obs", "final_action_mask", "truncated")}
        return state, seen | {"observation": observation, "reward": reward, "done": done}

    def play(key):
        keys = jax.random.split(key, PERIODS + 1)
        return jax.lax.scan(step, env.reset(keys[0])[1], (keys[1:], actions))[1]

    with jax.threefry_partitionable(True):  # its default differs between releases of JAX
        seen = jax.jit(play)(jax.random.key(7))
    return {key: sketch(values) for key, values in seen.items()}


def _in_pettingzoo(instance, **arguments):
    env = multi_agent.parallel_env(instance, max_cycles=PERIODS, **arguments)
    agents, seen = env.possible_agents, defaultdict(list)
    for seed in (7, None):
        env.reset(seed=seed)
        for actions in draws(env.action_space(agents[0]).n, (PERIODS, len(agents))):
            views, rewards, *ends, infos = env.step(dict(zip(agents, actions, strict=True)))
            seen["state"].append(env.state())
            for agent in agents:
                seen["reward"].append(rewards[agent])
                seen["ends"].append([ended[agent] for ended in ends])
                for key in ("observation", "action_mask", "resource"):
                    seen[key].append(views[agent][key])
                for key in INFO[1:]:
                    seen[key].append(infos[agent][key])
    return {"agents": agents} | {key: digest(np.array(values)) for key, values in seen.items()}
