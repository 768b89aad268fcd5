"""The figures of docs/examples.md: each learner's exact gap on banana, and its time.

    python benchmarks/examples.py

An example's time is that of its whole process, with compiling and scoring. It is set against the
training alone of `make demo`. It needs a quiet machine.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import cbm_solvers
import cbm_training

EXAMPLES = Path(__file__).parents[1] / "examples"
SEEDS = 0, 1, 2


def run(name, seed):
    """The last gap that the example prints, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        command, started = [sys.executable, EXAMPLES / name, f"--seed={seed}"], time.perf_counter()
        printed = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        return re.findall(r"(\S+%) above", printed.stdout)[-1], time.perf_counter() - started


if __name__ == "__main__":
    cbm_solvers.solve("banana")
    started = time.perf_counter()
    cbm_training.train("banana", "ppo", seed=0)
    demo = time.perf_counter() - started
    print(f"The demo trains for {demo:.0f} s.\n")
    print("| example | gap by seed | median seconds | against the demo |\n|---|--:|--:|--:|")
    for name in "ppo_jax.py", "ppo_torch.py", "q_learning.py":
        gaps, seconds = zip(*(run(name, seed) for seed in SEEDS), strict=True)
        cells = ", ".join(gaps), f"{median(seconds):.0f}", f"{median(seconds) / demo:.2f}"
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)
