"""A hostile file is refused in bounded memory; within the limits, the work grows linearly.

    python benchmarks/limits.py [refusals | growth] [NAME ...]

Each refusal is a whole `cbm show` process, which should stay within 1 GB. Times are CPU seconds,
so that other work on the machine does not count. It needs Linux or macOS.
"""

import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

MOST_MEGABYTES = 1000
SETTINGS = {
    "discount": 0.9,
    "costs": {"repair": 1, "downtime": 1, "travel": 1},
    "deterioration": [[0.5, 0.5], [0, 1]],
    "assets": ["n0"],
}


def laughs(first: str, later: Callable[[int], str]) -> str:
    return first + "".join(map(later, range(1, 12)))


FILES: dict[str, Callable[[], str]] = {
    "trip.json": lambda: json.dumps(SETTINGS | {"edges": [["n0", "n1", 10**9]]}),
    "size.json": lambda: " " * 2**26,
    "nesting.json": lambda: "[" * 400_000,
    "nesting.yaml": lambda: "[" * 30_000_000,
    "dots.toml": lambda: "a" + ".a" * 15_000_000 + " = 1",
    "digits.toml": lambda: "a = " + "1" * 30_000_000,
    "tables.toml": lambda: "".join(f"[k{k}.a]\n" for k in range(300_000)),
    "keys.yaml": lambda: "".join(f"k{k}: 1\n" for k in range(1_200_000)),
    "lists.json": lambda: "[" + "[]," * 10_000_000 + "[]]",
    "names.json": lambda: "[" + '"ab",' * 6_500_000 + "0]",
    "row.json": lambda: json.dumps(SETTINGS | {"deterioration": [["11"] * 5_000_000]}),
    "aliases.yaml": lambda: laughs(
        "a0: &a0 [x]\n", lambda k: f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n"
    ),
    "entities.graphml": lambda: (
        laughs('<!DOCTYPE g [<!ENTITY a0 "x">', lambda k: f'<!ENTITY a{k} "{f"&a{k - 1};" * 9}">')
        + "]><graphml>&a11;</graphml>"
    ),
    "attributes.graphml": lambda: "<a " + " ".join(f'a{k}=""' for k in range(2_500_000)) + "/>",
    "lines.csv": lambda: "from,to" + "\n" * 30_000_000,
    "points.csv": lambda: "id,x,y" + "".join(f"\n{k},{k % 316},{k // 316}" for k in range(100_000)),
}


def write_case(folder: Path, name: str) -> None:
    """Write the file, and an instance file that refers to it in case it is not one itself."""
    (folder / name).write_text(FILES[name]())
    network = {"file": name, "reach": 100} if name == "points.csv" else {"file": name}
    (folder / "refers.json").write_text(json.dumps(SETTINGS | {"network": network}))


def show(folder: Path, name: str) -> tuple[float, float, int, str]:
    """The CPU seconds, peak megabytes, exit code and message of `cbm show`."""
    command = [sys.executable, "-c", "from cbm_cli.main import main; main()", "show", name]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        message = process.stderr.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return usage.ru_utime + usage.ru_stime, megabytes, os.waitstatus_to_exitcode(status), message


def refusals(folder: Path, names: list[str]) -> bool:
    base, megabytes, _, _ = show(folder, "no-such-instance")
    print(f"{'start-up alone':20}{base:5.2f} s {megabytes:5.0f} MB")
    passed = True
    for name in names or FILES:
        # A child's peak memory starts from its parent's, so the large texts are made elsewhere.
        writer = multiprocessing.Process(target=write_case, args=(folder, name))
        writer.start()
        writer.join()
        is_instance = name.endswith((".json", ".yaml", ".toml"))
        seconds, megabytes, code, message = show(folder, name if is_instance else "refers.json")
        (folder / name).unlink()
        good = code == 2 and megabytes <= MOST_MEGABYTES
        passed &= good
        print(
            f"{name:20}{seconds:5.2f} s {megabytes:5.0f} MB "
            f"{'ok  ' if good else 'MISS'} {message.rpartition(f'{name}: ')[2][:80]}"
        )
    return passed


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def growth(folder: Path) -> None:
    import gymnasium

    import cbm_gym

    print("\n  nodes assets  load, µs/node  make, µs/node  step, ns/asset")
    warm = gymnasium.make("CBMMobile-v0")
    warm.reset(seed=0)
    warm.step(0)
    for side in (32, 100, 316):
        nodes, assets, path = side**2, side**2 * 8 // 100, folder / f"grid{side}.json"
        cbm_gym.save(cbm_gym.generators.grid(side, assets=assets), path)
        start = time.process_time()
        instance = cbm_gym.load(path)
        loaded = time.process_time()
        env = gymnasium.make("CBMMobile-v0", instance=instance)
        env.reset(seed=0)
        env.step(0)
        made = time.process_time()
        step = cpu_seconds(functools.partial(env.step, 2), 1000)
        print(
            f"{nodes:7,}{assets:7,}{(loaded - start) / nodes * 1e6:15.1f}"
            f"{(made - loaded) / nodes * 1e6:15.1f}{step / assets * 1e9:16.1f}"
        )


if __name__ == "__main__":
    part, *chosen = sys.argv[1:] or [""]
    with tempfile.TemporaryDirectory() as scratch:
        all_passed = part == "growth" or refusals(Path(scratch), chosen)
        if part != "refusals":
            growth(Path(scratch))
    sys.exit(not all_passed)
