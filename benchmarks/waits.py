"""First uses and long solves, each timed in a new process, for `performance.py`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "50cc377"  # 0.2.0
SOLVED = "sites30", "sites60", "sites100", "grid10", "abilene"

FIRST_USES = {
    "`gym.make`, `reset` and one `step`": """
import gymnasium, cbm_gym
env = gymnasium.make("CBMMobile-v0")
env.reset(seed=0)
env.step(0)
""",
    "`score` of a function on banana": """
from cbm_solvers import score
score(lambda observations, masks: masks / masks.sum(axis=1, keepdims=True), "banana")
""",
    "`score` of `index` on banana": """
from cbm_solvers import baseline, score
score(baseline("index", "banana"), "banana")
""",
    "`score` of `generalist` on sites60": """
import cbm_solvers, cbm_training
cbm_solvers.score(cbm_training.load("generalist", "sites60"), "sites60")
""",
}

SOLVE = """
import sys, time
from cbm_gym import generators
from cbm_solvers import solve
solve("grid6", cache=False)  # these two compile
solve(generators.sites([8, 9], discount=0.5), method="counting", cache=False)
started = time.perf_counter()
solution = solve(sys.argv[1], cache=False)
print(time.perf_counter() - started, solution.cost)
"""


def python(code, *arguments, tree=ROOT, **settings):
    """The seconds that it takes, and what it prints. `tree` has the packages."""
    path = os.pathsep.join(str(tree / folder) for folder in ("", "solvers", "training"))
    settings = os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""} | settings
    options = {"env": settings, "cwd": tree, "capture_output": True, "text": True, "check": True}
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code, *arguments], **options)
    return time.perf_counter() - started, done.stdout


def first_use(code):
    """With empty caches, and then again: each as a multiple of importing Gymnasium and Numba."""
    unit = sorted(python("import gymnasium, numba")[0] for _ in range(5))[2]
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "CBM_CACHE_DIR": folder}
        first, second = (python(code, **caches)[0] for _ in range(2))
    return first, first / unit, second / unit


def unpack_release(folder):
    """This needs the project's git history."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return Path(folder)


def solve_beside(release, name):
    """Our seconds, the release's, and how many times as fast we are."""
    (ours, cost), (theirs, their_cost) = (
        map(float, python(SOLVE, name, tree=tree)[1].split()) for tree in (ROOT, release)
    )
    if abs(cost - their_cost) > 2e-6:
        sys.exit(f"{name}: the optimum is {cost}, and was {their_cost}")
    return ours, theirs, theirs / ours
