"""The speed and memory figures of docs/performance.md, and their plot.

    python benchmarks/performance.py [--grid12] [--plot docs/figures/scaling.png]

It needs Linux, the git history and a quiet machine, and `--grid12` about 9 GB. It needs
QuantEcon, and the other peers take part if they are installed.
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from statistics import median

import numpy as np

import cbm_gym
import cbm_solvers
import environment_speed
import simulation_scaling
import waits
from solver_runs import measure

INSTANCES = Path(__file__).parent / "instances"
AGREEMENT = 1e-5
# Its policy iteration is left out: on 6,400 states it is already 70 times slower than these.
QUANTECON_METHODS = [("vi", 0), ("mpi", 5), ("mpi", 10), ("mpi", 20), ("mpi", 50)]
# The package, and the most assets at which a peer still takes about a minute or less.
PEERS = {
    "QuantEcon": ("quantecon", 7),
    "mdpsolver": ("mdpsolver", 6),
    "pymdptoolbox": ("pymdptoolbox", 3),
    "Storm": ("stormpy", 6),
    "mdpax": ("mdpax", 4),
}


def grid(assets):
    """The 5×5 grid with so many assets."""
    if assets in (6, 8, 10):
        return cbm_gym.load(f"grid{assets}")
    whole = cbm_gym.load(INSTANCES / f"grid{7 if assets <= 7 else 12}.json")
    return whole.replace(assets=whole.assets[:assets])


def improving(instance, chance=0.01):
    """Its assets can also get one condition better."""

    def changed(asset):
        better = chance * np.eye(asset.failed + 1, k=-1)
        matrix = asset.deterioration + better - np.diag(better.sum(axis=1))
        return dataclasses.replace(asset, deterioration=matrix)

    return instance.replace(assets=[changed(asset) for asset in instance.assets])


def installed(package):
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def fastest(function, repeats):
    def seconds():
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return min(seconds() for _ in range(repeats))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def quantecon_method():
    method = min(
        QUANTECON_METHODS, key=lambda option: measure("QuantEcon", grid(5), option, 3).seconds
    )
    print(f"QuantEcon's fastest method: {method[0]}, k = {method[1]}\n")
    return method


def scaling(method, with_grid12):
    """Every solver on every grid that it can take, by solver and count of assets."""
    sizes = [3, 4, 5, 6, 7, 8, 9, 10] + [12] * with_grid12
    runs = {
        "cbm-gym": {
            n: measure("cbm-gym", grid(n), repeats=5 if n < 9 else 1 if n > 10 else 2)
            for n in sizes
        }
    }
    for peer, (package, most) in PEERS.items():
        if installed(package):
            runs[peer] = {n: measure(peer, grid(n), method) for n in range(3, most + 1)}
    row("solver", "assets", "states", "seconds", "MB", "cost", "largest error")
    row("---", *["---:"] * 6)
    for solver, by_size in runs.items():
        for n, run in by_size.items():
            error = run.error_bound or np.abs(run.values - runs["cbm-gym"][n].values).max()
            if not error <= AGREEMENT:
                sys.exit(f"{solver} differs from cbm-gym by {error:.1e} with {n} assets")
            figures = f"{run.seconds:.3g}", f"{run.memory / 1e6:,.0f}", f"{run.cost:.6f}"
            row(solver, n, f"{grid(n).num_states:,}", *figures, f"{error:.0e}")
    return runs


def evaluation_ratio(instance):
    policy = cbm_solvers.solve(instance, cache=False).policy
    solving = fastest(lambda: cbm_solvers.solve(instance, cache=False), 2)
    options = {"details": False, "reference": False}
    cbm_solvers.score(cbm_solvers.baseline("optimal", "banana"), "banana", **options)  # compiles
    return fastest(lambda: cbm_solvers.score(policy, instance, **options), 2) / solving


def start_up_ratio():
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*command):
            settings = {"CBM_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}  # as installed
            options = {"env": os.environ | settings, "capture_output": True}
            return fastest(lambda: subprocess.run(command, check=True, **options), 4)

        ours = seconds(Path(sys.executable).with_name("cbm"), "solve", "banana")
        return ours / seconds(sys.executable, "-c", "import gymnasium, numba")


def solver_ratios(method):
    """One round. The two sides of a ratio are measured straight after each other."""

    def per_state(instance):
        return measure("cbm-gym", instance, repeats=2).seconds / instance.num_states

    peer, ours = (
        measure(name, grid(7), option, 2)
        for name, option in [("QuantEcon", method), ("cbm-gym", None)]
    )
    grid10, (source, target) = measure("cbm-gym", grid(10)), np.ones((2, grid(10).num_states))
    copy = fastest(lambda: np.copyto(target, source), 10)
    abilene, grid8, better = map(per_state, (cbm_gym.load("abilene"), grid(8), improving(grid(8))))
    return {
        "`solve` on grid7, times faster than QuantEcon": peer.seconds / ours.seconds,
        "`solve` on grid10, in copies of its value table": grid10.seconds / copy,
        "peak memory on grid10, bytes per state": grid10.memory / len(source),
        "abilene, time per state against grid8": abilene / grid8,
        "grid8 with assets that can also improve (chance 0.01), against grid8": better / grid8,
    }


def other_ratios():
    one, two = (measure("cbm-gym", grid(9), threads).seconds for threads in (1, 2))
    return {
        "two threads against one, on grid9": one / two,
        "time to evaluate a policy table on grid9, against `solve`": evaluation_ratio(grid(9)),
        "a second `cbm solve banana`, against importing Gymnasium and Numba": start_up_ratio(),
    }


def ratios(method, count):
    rounds = [
        solver_ratios(method) | other_ratios() | environment_speed.ratios() for _ in range(count)
    ]
    row("what", "median", "range")
    row("---", "---:", "---:")
    for name in rounds[0]:
        found = [figures[name] for figures in rounds]
        row(name, f"{median(found):.3g}", f"{min(found):.3g} to {max(found):.3g}")


def medians(measure, count):
    return (
        f"{median(found):.3g}" for found in zip(*(measure() for _ in range(count)), strict=True)
    )


def first_uses(count):
    row("in a new process, with empty caches", "seconds", "in imports", "the second time")
    row("---", *["---:"] * 3)
    for name, code in waits.FIRST_USES.items():
        row(name, *medians(partial(waits.first_use, code), count))


def solves(count):
    row("`solve`", "seconds", "release 0.2.0", "times as fast")
    row("---", *["---:"] * 3)
    with tempfile.TemporaryDirectory() as folder:
        release = waits.unpack_release(folder)
        for name in waits.SOLVED:
            row(name, *medians(partial(waits.solve_beside, release, name), count))


def plot(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    speed, memory = figure.subplots(1, 2)
    colours = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
    styles = zip(colours, "osD^vP", strict=True)
    for (solver, by_size), (colour, marker) in zip(runs.items(), styles, strict=False):
        states = [grid(n).num_states for n in by_size]
        style = {"color": colour, "marker": marker, "label": solver}
        speed.loglog(states, [run.seconds for run in by_size.values()], **style)
        memory.loglog(states, [max(run.memory / 1e6, 0.1) for run in by_size.values()], **style)
    for axes, label in ((speed, "seconds"), (memory, "peak memory, MB")):
        axes.set(xlabel="states", ylabel=label)
        axes.grid(alpha=0.3)
    speed.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid12", action="store_true", help="also solve 419 million states")
    parser.add_argument("--plot", type=Path, help="draw time and memory into this file")
    parser.add_argument("--rounds", type=int, default=3, help="of each median")
    arguments = parser.parse_args()
    packages = [package for package, _ in PEERS.values()] + ["gymnasium", "gymnax", "jax"]
    print(", ".join(f"{name} {installed(name)}" for name in packages if installed(name)))
    best = quantecon_method()
    ratios(best, arguments.rounds)
    first_uses(arguments.rounds)
    solves(arguments.rounds)
    simulation_scaling.main()
    measured = scaling(best, arguments.grid12)
    if arguments.plot:
        plot(measured, arguments.plot)
