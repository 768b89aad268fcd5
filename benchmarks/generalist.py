"""Train the agent `generalist`: policy iteration on a stream of drawn instances.

python benchmarks/generalist.py FOLDER

It takes two stages, and the agent ends up in FOLDER/2. The second stresses the families on which
the first leaves it weakest. The same command resumes. No built-in instance takes part.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from time import monotonic, perf_counter
from typing import NamedTuple

import numpy as np

from cbm_training import Agent, load
from cbm_training.agents import algorithm
from cbm_training.agents.networks import arrays_of, torch_threads
from cbm_training.graph.policy_iteration import Experience, PolicyIteration
from cbm_training.runs.agent import MANIFEST, Manifest, weights_and_checksum
from cbm_training.runs.run import Budget, Run
from cbm_training.runs.run_folder import open_run
from cbm_training.runtime.installation import versions
from drawn import draw_instance, draw_with_extremes


class Stage(NamedTuple):
    draw: Callable
    steps: int
    learning_rate: float
    warm_up: float  # the share of the steps in which the policy's learning rate rises


STAGES = (
    Stage(draw_instance, 1_300_000_000, 0.006, 0.06),
    Stage(draw_with_extremes, 480_000_000, 0.004, 0.3),
)
CHANGES = {
    "start": "",
    "duels": 256,
    "scenarios": 2,
    "periods": 20,
    "remembered_rounds": 4,
    "updates": 1,
    "batch_size": 384,
    "temperature": 0.15,
}
POOL = 48  # instances at a time
ROUNDS_PER_INSTANCE = 8
PLAYED, FITTED = 2, 6  # instances in each round


def learn(run, stage, settings, start):
    """Spend the budget. Returns the learner and its progress."""
    progress = run.progress
    generator = np.random.default_rng([*b"generalist", progress.steps, *([1] if start else [])])
    instance = stage.draw(generator)
    learner = PolicyIteration(instance, settings, seed=progress.steps)
    if run.state:
        learner.restore(run.state)
    elif start:
        learner.start_from(load(start, instance))
    pool = []
    while progress.spent < 1:
        started = perf_counter()
        pool = [kept for kept in pool if kept.played < ROUNDS_PER_INSTANCE]
        order = [pool[k] for k in generator.permutation(len(pool))]
        if len(pool) < POOL:
            pool.append(Experience(stage.draw(generator), settings, generator))
            order.insert(0, pool[-1])
        outcome = learner.learn_from(order[:PLAYED], order[:FITTED], progress.spent, stage.warm_up)
        run.add_round(*outcome, perf_counter() - started)
        if monotonic() >= run.checkpoint_due:
            run.checkpoint(learner.state())
    run.checkpoint(learner.state())
    return learner, progress


def train(folder, stage, start):
    """The manifest has the plan of this stage, and the steps and seconds of all so far."""
    changes = CHANGES | {"learning_rate": stage.learning_rate}
    settings = algorithm("policy-iteration").settings(changes)
    plan = Run(
        agent="policy-iteration",
        fingerprint="",
        seed=0,
        budget=Budget(steps=stage.steps),
        settings=settings.model_dump(mode="json"),
    )
    with open_run(folder, plan, overwrite=False) as run, torch_threads(1):
        learner, progress = learn(run, stage, settings, start)
        weights = arrays_of(learner.network)
        parts = [progress, Manifest.read(start / MANIFEST)] if start else [progress]
        manifest = Manifest(
            command="python benchmarks/generalist.py FOLDER",
            plan=plan,
            instance="drawn instances",
            layout="",
            steps=sum(part.steps for part in parts),
            seconds=sum(part.seconds for part in parts),
            versions=versions(),
            weights_sha256=weights_and_checksum(weights)[1],
        )
        run.finish(Agent(weights, None, manifest))


if __name__ == "__main__":
    before = None
    for number, stage in enumerate(STAGES, start=1):
        folder = Path(sys.argv[1], str(number))
        if not (folder / MANIFEST).exists():
            train(folder, stage, before)
        before = folder
