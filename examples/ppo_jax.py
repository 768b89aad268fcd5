"""PPO with masks, trained wholly under `jit`, and its exact gap.

python examples/ppo_jax.py [--instance banana] [--steps 6000000]
"""

import argparse
import time
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import optax

from cbm_gym import jax_env
from cbm_gym.encodings import standard_policy
from cbm_solvers import score

COPIES, PERIODS, BATCHES = 1024, 16, 8  # of one update
LEARNING_RATE, GAE_LAMBDA, CLIP, ENTROPY = 0.007, 0.7, 0.2, 0.05


def new_network(key, sizes, last_scale):
    layers = zip(jax.random.split(key, 3), pairwise(sizes), [1, 1, last_scale], strict=True)
    return [
        (jax.random.normal(key, (ins, outs)) * scale * (2 / ins) ** 0.5, jnp.zeros(outs))
        for key, (ins, outs), scale in layers
    ]


def forward(layers, x):
    for weight, bias in layers[:-1]:
        x = jnp.tanh(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]


def log_chances(networks, observations, masks):
    return jax.nn.log_softmax(jnp.where(masks, forward(networks["actor"], observations), -1e9))


def value(networks, observations):
    return forward(networks["critic"], observations)[..., 0]


def loss(networks, observations, masks, actions, old_logs, advantages, returns):
    logs = log_chances(networks, observations, masks)
    ratio = jnp.exp(jnp.take_along_axis(logs, actions[:, None], axis=1)[:, 0] - old_logs)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)
    entropy = -(jnp.exp(logs) * logs).sum(axis=1)
    error = value(networks, observations) - returns
    return (0.5 * error**2 - gain - ENTROPY * entropy).mean()


def train(env, updates, key):
    params, discount = env.default_params, env.instance.discount
    step = jax.vmap(partial(env.step, params=params))
    rate = optax.linear_schedule(LEARNING_RATE, 0, updates * BATCHES)
    optimizer = optax.chain(optax.clip_by_global_norm(0.5), optax.contrib.muon(rate))

    def play(networks, carry, key):
        observations, states = carry
        masks, keys = jax.vmap(env.action_masks)(states), jax.random.split(key, COPIES + 1)
        logs = log_chances(networks, observations, masks)
        actions = jax.random.categorical(keys[0], logs)
        following, states, rewards, done, info = step(keys[1:], states, actions)
        chosen = observations, masks, actions, logs[jnp.arange(COPIES), actions]
        return (following, states), (chosen, rewards, done, info["final_obs"])

    def look_back(later, period):
        surprise, done = period
        advantage = surprise + discount * GAE_LAMBDA * later * ~done
        return advantage, advantage

    def descend(learner, batch):
        networks, moments = learner
        change, moments = optimizer.update(jax.grad(loss)(networks, *batch), moments, networks)
        return (optax.apply_updates(networks, change), moments), None

    def update(carry, key):
        networks, moments, copies, usual = carry
        keys = jax.random.split(key, PERIODS)
        copies, (chosen, rewards, done, final) = jax.lax.scan(partial(play, networks), copies, keys)
        # Episodes never terminate. So a constant may be taken off the rewards, and every period
        # bootstraps, the last of an episode from its final observation.
        usual += 0.02 * (rewards.mean() - usual)
        rewards = (rewards - usual) / params.downtime.sum()
        values = value(networks, chosen[0])
        surprises = rewards + discount * value(networks, final) - values
        _, advantages = jax.lax.scan(look_back, jnp.zeros(COPIES), (surprises, done), reverse=True)
        batches = jax.tree.map(  # each batch holds some of the copies
            lambda x: x.swapaxes(0, 1).reshape(BATCHES, -1, *x.shape[2:]),
            (*chosen, advantages, advantages + values),
        )
        (networks, moments), _ = jax.lax.scan(descend, (networks, moments), batches)
        return (networks, moments, copies, usual), None

    actor, critic, start, key = jax.random.split(key, 4)
    sizes = *env.observation_space(params).shape, 64, 64
    networks = {
        "actor": new_network(actor, (*sizes, env.action_space(params).n), 0.01),
        "critic": new_network(critic, (*sizes, 1), 1.0),
    }
    copies = jax.vmap(partial(env.reset, params=params))(jax.random.split(start, COPIES))
    first = networks, optimizer.init(networks), copies, 0.0
    (networks, *_), _ = jax.lax.scan(update, first, jax.random.split(key, updates))
    return networks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instance", default="banana")
    parser.add_argument("--steps", type=int, default=6_000_000)
    parser.add_argument("--seed", type=int, default=0)
    options, started = parser.parse_args(), time.perf_counter()
    env = jax_env.make(
        options.instance, observation="one_hot", random_start=True, max_episode_steps=128
    )
    run = jax.jit(partial(train, env, max(options.steps // (COPIES * PERIODS), 1)))
    networks = jax.block_until_ready(run(jax.random.key(options.seed)))
    print(f"compiled and trained in {time.perf_counter() - started:.0f} s")
    policy = jax.jit(lambda *seen: log_chances(networks, *seen).argmax(axis=-1))
    print(score(standard_policy(policy, env.instance, observation="one_hot"), env.instance))
