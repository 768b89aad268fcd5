"""The figures of docs/counting.md: the tuned solver beside a plain one, and the largest solves.

    python benchmarks/counting.py [INSTANCE ...] [--no-plain]

By default it takes sites60 and hub80. It needs Linux and a quiet machine.
"""

import argparse
import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse, stats

import cbm_gym
import cbm_solvers
from cbm_solvers.exact.counting.counts import all_counts, ranks_of, with_one_more
from cbm_solvers.exact.counting.twins import build_counting, find_twins

INSTANCES = Path(__file__).parent / "instances"


def sparse_stages(matrix, assets):
    """For stepwise wear: one binomial matrix per condition, in the order of an expectation."""
    counts, stages = all_counts(assets, len(matrix)), []
    for x in range(len(matrix) - 1):
        rows, moved = np.nonzero(np.arange(assets + 1) <= counts[:, x, None])
        after = counts[rows]
        after[:, x] -= moved
        after[:, x + 1] += moved
        chances = stats.binom.pmf(moved, counts[rows, x], matrix[x, x + 1])
        stages.append(sparse.csr_array((chances, (rows, ranks_of(after)))))
    return stages


def plain_optimum(instance, tolerance=1e-6):
    """Value iteration over counted states in SciPy, to MacQueen's bounds.

    values[p] is [each class's rank, condition underfoot] for a class p, and has one column else.
    """
    twins, discount = find_twins(instance), instance.discount
    counting, classes = build_counting(twins), range(len(twins.classes))
    assets = [instance.assets[members[0]] for members in twins.classes]
    sizes = [(len(members), c) for members, c in zip(twins.classes, twins.conditions, strict=True)]
    stages = [
        [sparse_stages(assets[k].deterioration, m - j) for j in (0, 1)]
        for k, (m, _) in enumerate(sizes)
    ]
    more = [with_one_more(m - 1, c) for m, c in sizes]
    failed = [assets[k].downtime * all_counts(*size)[:, -1] for k, size in enumerate(sizes)]
    downtime = sum(np.meshgrid(*failed, indexing="ij"))
    values = [np.zeros((*shape[1:], shape[0])) for shape in twins.block_shapes()]

    def expect(block):
        table = values[block]
        for k in classes:
            table = np.moveaxis(table, k, 0)
            flat = table.reshape(len(table), -1)
            for stage in stages[k][k == block]:
                flat = stage @ flat
            table = np.moveaxis(flat.reshape(table.shape), 0, k)
        return discount * np.moveaxis(table, -1, 0)

    while True:
        *ahead, auxiliary = map(expect, range(len(values)))
        staying = [np.tensordot(assets[k].deterioration, ahead[k], 1) for k in classes]
        arrival = [*(np.full(downtime.shape, np.inf) for _ in classes), *auxiliary]
        for k in classes:
            for x, ranks in enumerate(more[k]):
                there = (slice(None),) * k + (ranks,)
                arrival[k][there] = np.minimum(arrival[k][there], staying[k][x])
        around = np.split(counting.neighbours, counting.first[1:-1])
        leaving = [
            instance.travel + np.min([arrival[p] for p in places], axis=0) for places in around
        ]
        new = [np.empty(table.shape) for table in values]
        for k in classes:
            for x, ranks in enumerate(more[k]):
                best = np.minimum(staying[k][x], counting.repair[k, x] + ahead[k][0])
                new[k][..., x] = downtime.take(ranks, k) + np.minimum(
                    best, leaving[k].take(ranks, k)
                )
        for column, idling in enumerate(auxiliary):
            new[-1][..., column] = downtime + np.minimum(idling, leaving[len(classes) + column])
        changes = [after - before for after, before in zip(new, values, strict=True)]
        low, high = min(map(np.min, changes)), max(map(np.max, changes))
        if discount * (high - low) / 2 / (1 - discount) <= tolerance:
            *conditions, node = instance.state()
            counts = (
                np.bincount(np.take(conditions, members), minlength=c)
                for members, (_, c) in zip(twins.classes, sizes, strict=True)
            )
            start = (*(ranks_of(count[None])[0] for count in counts), node - len(conditions))
            return new[-1][start] + discount * (low + high) / 2 / (1 - discount)
        values = [table - new[0].flat[0] for table in new]


def timed(function):
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def row(name, with_plain, cache):
    cbm_solvers.solve("banana", method="counting", cache=False).value([0] * 4, 1)  # compiles
    cbm_solvers.solve(cbm_gym.generators.star(3), method="counting", cache=False)
    instance = cbm_gym.load(name if name in cbm_gym.BUILT_IN else INSTANCES / f"{name}.json")
    states, before = find_twins(instance).num_states, psutil.Process().memory_info().rss
    solution, seconds = timed(lambda: cbm_solvers.solve(instance, cache=cache))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    cells = [name, f"{states:,}", f"{solution.cost:.6f}", f"{seconds:.3g}", f"{peak / states:.0f}"]
    if with_plain:
        cost, plain = timed(lambda: plain_optimum(instance))
        if not math.isclose(cost, solution.cost, rel_tol=0, abs_tol=1e-5):
            raise SystemExit(f"{name}: the plain solver finds {cost}, the tuned {solution.cost}")
        cells += [f"{plain:.3g}", f"{plain / seconds:.0f}"]
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("instances", nargs="*", default=["sites60", "hub80"])
    parser.add_argument("--no-plain", action="store_true", help="run the tuned solver only")
    parser.add_argument("--cache", action="store_true", help="keep the solutions in an empty cache")
    arguments = parser.parse_args()
    print("| instance | counted states | optimum | seconds | bytes per state | plain, s | ratio |")
    print("|---|" + "--:|" * 6)
    for name in arguments.instances:
        with ProcessPoolExecutor(1) as pool:  # so that each has a peak memory of its own
            print(
                pool.submit(row, name, not arguments.no_plain, arguments.cache).result(), flush=True
            )
