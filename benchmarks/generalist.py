"""Train the agent `generalist`: policy iteration on a stream of drawn instances.

python benchmarks/generalist.py FOLDER

The same command resumes. No built-in instance takes part, and the last weights are kept.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np

from cbm_training.agents import algorithm
from cbm_training.agents.tensors import arrays_of, torch_threads
from cbm_training.graph.drawing import draw_instance
from cbm_training.graph.experience import Experience
from cbm_training.graph.policy_iteration import PolicyIteration
from cbm_training.runs.plan import Budget, Plan
from cbm_training.runs.run_folder import open_run
from cbm_training.runs.trained import GraphAgent, Manifest, weights_and_checksum
from cbm_training.runtime.provenance import versions

STEPS = 1_300_000_000
CHANGES = {
    "start": "",
    "duels": 256,
    "scenarios": 2,
    "periods": 20,
    "remembered_rounds": 4,
    "updates": 1,
    "batch_size": 384,
    "learning_rate": 0.006,
    "temperature": 0.15,
}
POOL = 48  # instances at a time
ROUNDS_PER_INSTANCE = 8
PLAYED, FITTED = 2, 6  # instances in each round


def learn(run, settings):
    """Spend the budget. Returns the learner and its progress."""
    progress = run.progress
    generator = np.random.default_rng([*b"generalist", progress.steps])
    learner = PolicyIteration(draw_instance(generator), settings, seed=progress.steps)
    if run.state:
        learner.restore(run.state)
    pool = []
    while progress.spent < 1:
        started = perf_counter()
        pool = [own for own in pool if own.played < ROUNDS_PER_INSTANCE]
        order = [pool[k] for k in generator.permutation(len(pool))]
        if len(pool) < POOL:
            pool.append(Experience(draw_instance(generator), settings, generator))
            order.insert(0, pool[-1])
        outcome = learner.learn_from(order[:PLAYED], order[:FITTED], progress.spent)
        spent = {"steps": outcome.steps, "seconds": perf_counter() - started}
        progress = progress.model_copy(
            update={name: getattr(progress, name) + more for name, more in spent.items()}
        )
        if run.checkpoint_is_due:
            run.checkpoint(progress, learner.state())
    return learner, progress


def main(folder):
    settings = algorithm("policy-iteration").settings(CHANGES)
    plan = Plan(
        agent="policy-iteration",
        fingerprint="",
        seed=0,
        budget=Budget(steps=STEPS),
        settings=settings.model_dump(mode="json"),
    )
    with open_run(folder, plan, overwrite=False) as run, torch_threads(1):
        learner, progress = learn(run, settings)
        weights = arrays_of(learner.network)
        manifest = Manifest(
            command="python benchmarks/generalist.py FOLDER",
            plan=plan,
            instance="drawn instances",
            layout="",
            steps=progress.steps,
            seconds=progress.seconds,
            versions=versions(),
            weights_sha256=weights_and_checksum(weights)[1],
        )
        run.finish(GraphAgent.of(weights, None, manifest))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
