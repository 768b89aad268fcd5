"""The speed and memory figures of docs/performance.md, and their plot.

    python benchmarks/performance.py [--grid12] [--plot docs/figures/scaling.png]

It needs Linux and a quiet machine, and `--grid12` about 9 GB. mdpsolver and pymdptoolbox take part
if they are installed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from environment_speed import single_ratio, vector_ratio
from solver_runs import measure

import cbm_gym
import cbm_solvers

INSTANCES = Path(__file__).parent / "instances"
AGREEMENT = 1e-5
# Its policy iteration is left out: on 6,400 states it is already 70 times slower than these.
QUANTECON_METHODS = [("vi", 0), ("mpi", 5), ("mpi", 10), ("mpi", 20), ("mpi", 50)]
# The package, and the most assets at which a peer still takes under a minute.
PEERS = {
    "QuantEcon": ("quantecon", 7),
    "mdpsolver": ("mdpsolver", 6),
    "pymdptoolbox": ("mdptoolbox", 3),
}


def grid(assets):
    """The 5×5 grid with so many assets."""
    if assets in (6, 8, 10):
        return cbm_gym.load(f"grid{assets}")
    whole = cbm_gym.load(INSTANCES / f"grid{7 if assets <= 7 else 12}.json")
    return whole.replace(assets=whole.assets[:assets])


def fastest(function, repeats):
    def seconds():
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return min(seconds() for _ in range(repeats))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def scaling(with_grid12):
    """Every solver on every grid that it can take, by solver and count of assets."""
    method = min(
        QUANTECON_METHODS, key=lambda option: measure("QuantEcon", grid(5), option, 3).seconds
    )
    print(f"QuantEcon's fastest method: {method[0]}, k = {method[1]}\n")
    sizes = [3, 4, 5, 6, 7, 8, 9, 10] + [12] * with_grid12
    runs = {
        "cbm-gym": {
            n: measure("cbm-gym", grid(n), repeats=5 if n < 9 else 1 if n > 10 else 2)
            for n in sizes
        }
    }
    for peer, (package, most) in PEERS.items():
        if find_spec(package):
            runs[peer] = {n: measure(peer, grid(n), method) for n in range(3, most + 1)}
    row("solver", "assets", "states", "seconds", "MB", "cost", "largest error")
    row("---", *["---:"] * 6)
    for solver, by_size in runs.items():
        for n, run in by_size.items():
            error = run.error_bound or np.abs(run.values - runs["cbm-gym"][n].values).max()
            if error > AGREEMENT:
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
            return fastest(lambda: subprocess.run(command, check=True, **options), 8)

        ours = seconds(Path(sys.executable).with_name("cbm"), "solve", "banana")
        return ours / seconds(sys.executable, "-c", "import gymnasium, numba")


def ratios(runs):
    ours, grid10 = runs["cbm-gym"], grid(10)
    source, target = np.ones((2, grid10.num_states))
    copy = fastest(lambda: np.copyto(target, source), 10)
    one, two = (measure("cbm-gym", grid10, threads).seconds for threads in (1, 2))
    print(
        f"\nOne copy of grid10's value table: {copy / grid10.num_states * 1e9:.2f} ns per state\n"
    )
    row("what", "measured")
    row("---", "---:")
    speed_up = runs["QuantEcon"][7].seconds / ours[7].seconds
    row("`solve` on grid7, times faster than QuantEcon", f"{speed_up:.0f}")
    row("`solve` on grid10, in copies of its value table", f"{ours[10].seconds / copy:.0f}")
    row("peak memory on grid10, bytes per state", f"{ours[10].memory / grid10.num_states:.1f}")
    row("two threads against one, on grid10", f"{one / two:.2f}")
    row(
        "time to evaluate a policy table on grid10, against `solve`",
        f"{evaluation_ratio(grid10):.2f}",
    )
    row("steps per second through `gym.make`, against `Taxi-v4`", f"{single_ratio():.2f}")
    row("1,024 environments, against the vectorised `CartPole-v1`", f"{vector_ratio():.2f}")
    row(
        "a second `cbm solve banana`, against importing Gymnasium and Numba",
        f"{start_up_ratio():.2f}",
    )


def plot(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    speed, memory = figure.subplots(1, 2)
    styles = zip(["#0072B2", "#D55E00", "#009E73", "#CC79A7"], "osD^", strict=True)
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
    arguments = parser.parse_args()
    measured = scaling(arguments.grid12)
    if arguments.plot:
        plot(measured, arguments.plot)
    ratios(measured)
