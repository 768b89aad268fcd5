"""The solver's figures in docs/teams.md, docs/average-cost.md and docs/signals.md.

    python benchmarks/variants.py [teams] [rules] [average] [signals]

It needs a quiet machine.
"""

import statistics
import sys
import time

import cbm_gym
from cbm_solvers import baseline, score, solve, value_iteration
from cbm_solvers.exact.teams.method import Teams
from cbm_solvers.scoring.results import format_gap

BANANA_SLOW = cbm_gym.from_dict(
    cbm_gym.to_dict("banana") | {"name": "banana-slow", "repair_periods": [2, 2, 2, 6]}
)
COMPLETE6_TEAM = cbm_gym.load("complete6").replace(name="complete6-team", resources=["m1", "m2"])
GRID8_TEAM = cbm_gym.load("grid8").replace(name="grid8-team", resources=2)
SOLVABLE = BANANA_SLOW, COMPLETE6_TEAM, cbm_gym.load("grid6-team")
RULES = "idle", "random", "reactive", "threshold", "index", "districts"


def timed(solver, instance):
    started = time.perf_counter()
    solution = solver(instance)
    return solution, time.perf_counter() - started


def tuned(instance):
    return solve(instance, cache=False, progress=False)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def teams():
    tuned(BANANA_SLOW)  # compiles
    print_row("instance", "states solved", "optimum", "seconds", "plain, s", "times faster")
    for instance in (*SOLVABLE, GRID8_TEAM):
        solution, seconds = timed(tuned, instance)
        cells = [f"{Teams(instance).size().states:,}", f"{solution.cost:.6f}", f"{seconds:.2g}"]
        if instance.name == "grid6-team":
            plain, slow = timed(value_iteration, instance)
            if abs(plain.cost - solution.cost) > plain.error_bound + solution.error_bound:
                raise SystemExit(f"the plain solver finds {plain.cost}, the tuned {solution.cost}")
            cells += [f"{slow:.0f}", f"{slow / seconds:.0f}"]
        print_row(instance.name, *cells)


def rules():
    print_row("instance", "reference", *RULES)
    for instance in (*SOLVABLE, cbm_gym.load("hornsrev-team")):
        method = "auto" if instance.name in ("banana-slow", "hornsrev-team") else "regret"
        scores = [
            score(baseline(name, instance), instance, method=method, details=False)
            for name in RULES
        ]
        cells = (
            f"{s.cost:.1f}" + f" ± {s.half_width:.1f}" * bool(s.episodes) + f"<br>{format_gap(s)}"
            for s in scores
        )
        print_row(instance.name, f"{scores[0].reference:.1f}", *cells)


def average():
    tuned("banana-average")  # compiles
    print_row("instance", "optimum", "seconds", "at discount 0.99", "ratio")
    for name in ("banana", "complete6", "grid6", "grid8", "abilene"):
        pair = cbm_gym.load(name).replace(objective="average"), cbm_gym.load(name)
        runs = [[timed(tuned, instance) for instance in pair] for _ in range(3)]
        first, other = (statistics.median(run[side][1] for run in runs) for side in (0, 1))
        print_row(
            name,
            f"{runs[0][0][0].cost:.6f}",
            f"{first:.2g}",
            f"{other:.2g}",
            f"{first / other:.1f}",
        )


def signals():
    tuned(cbm_gym.generators.path(2, signals=[0, 1, 1, 2]))  # compiles
    print_row("instance", "optimum", "error bound", "seconds", "`threshold`", "`index`")
    for name in ("banana-alerts", "complete4-alerts"):
        solution, seconds = timed(tuned, name)
        scores = (
            score(baseline(rule, name), name, precision=0.002) for rule in ("threshold", "index")
        )
        cells = (f"{s.cost:.1f}" + f" ± {s.half_width:.1f}" * bool(s.episodes) for s in scores)
        print_row(
            name, f"{solution.cost:.4f}", f"{solution.error_bound:.1g}", f"{seconds:.2g}", *cells
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (teams, rules, average, signals)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
