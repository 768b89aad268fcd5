"""Refusing a file past the limits is quick and small; below them, the work grows linearly.

    python benchmarks/limits.py [refusals | growth] [NAME ...]

Each refusal is a whole `cbm show` process, which should end within 2 seconds and 500 MB. Times
are CPU seconds, so that other work on the machine does not count. It needs Linux or macOS.
"""

import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from itertools import combinations, islice
from pathlib import Path

MOST_SECONDS, MOST_MEGABYTES = 2, 500
SETTINGS = {
    "discount": 0.9,
    "costs": {"repair": 1, "downtime": 1, "travel": 1},
    "deterioration": [[0.5, 0.5], [0, 1]],
    "assets": ["n0"],
}


def chain(nodes: int) -> list[tuple[str, str]]:
    return [(f"n{k}", f"n{k + 1}") for k in range(nodes - 1)]


def dense(edges: int) -> list[tuple[str, str]]:
    return list(islice(combinations([f"n{k}" for k in range(1000)], 2), edges))


def instance_text(suffix: str, **changes: object) -> str:
    """The settings with some keys changed, one item of a list to a line."""
    document = SETTINGS | changes
    if suffix == "json":
        return json.dumps(document)
    lines = []
    for key, value in document.items():
        items = list(map(json.dumps, value)) if isinstance(value, list) else None
        if suffix == "yaml":
            lines.append(
                f"{key}:" + ("".join(f"\n- {item}" for item in items) if items else f" {value}")
            )
        else:
            text = "[" + ",\n".join(items) + "]" if items else json.dumps(value).replace(":", " =")
            lines.append(f"{key} = {text}")
    return "\n".join(lines)


def csv_text(header: str, rows: Iterable[Iterable[object]]) -> str:
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def graphml_text(edges: list[tuple[str, str]]) -> str:
    nodes = "".join(f'<node id="{node}"/>' for node in {end for edge in edges for end in edge})
    links = "".join(f'<edge source="{u}" target="{v}"/>' for u, v in edges)
    return f"<graphml><graph>{nodes}{links}</graph></graphml>"


def laughs(first: str, later: Callable[[int], str]) -> str:
    return first + "".join(map(later, range(1, 12)))


CHANGES: dict[str, Callable[[], dict[str, object]]] = {
    "trip": lambda: {"edges": [["n0", "n1", 10**9]]},
    "nodes": lambda: {"edges": chain(100_001)},
    "edges": lambda: {"edges": dense(260_000)},
    "assets": lambda: {"edges": chain(10_001), "assets": "all"},
    "conditions": lambda: {"deterioration": [[0.001] * 1001] * 1001},
    # The slowest kind: as many edges as allowed, and only the last takes it past a limit.
    "last-edge": lambda: {"edges": [*dense(249_999), ("n0", "far", 99_999)]},
}
FILES: dict[str, Callable[[], str]] = {
    **{
        f"{name}.{suffix}": lambda suffix=suffix, change=change: instance_text(suffix, **change())
        for name, change in CHANGES.items()
        for suffix in ("json", "yaml", "toml")
    },
    "size.json": lambda: " " * 2**26,
    "nesting.json": lambda: "[" * 30_000_000,
    "nesting.yaml": lambda: "[" * 30_000_000,
    "nesting.toml": lambda: "a" + ".a" * 15_000_000 + " = 1",
    "keys.yaml": lambda: "".join(f"k{k}: 1\n" for k in range(1_200_000)),
    "keys.toml": lambda: "".join(f"k{k}{'.a' * 30} = 1\n" for k in range(200_000)),
    "lists.json": lambda: "[" + "[]," * 10_000_000 + "[]]",
    "values.json": lambda: instance_text("json", assets=[0.5] * 3_900_000),
    "names.json": lambda: instance_text("json", assets=["name"] * 3_900_000),
    "aliases.yaml": lambda: laughs(
        "a0: &a0 [x]\n", lambda k: f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n"
    ),
    "entities.graphml": lambda: (
        laughs('<!DOCTYPE g [<!ENTITY a0 "x">', lambda k: f'<!ENTITY a{k} "{f"&a{k - 1};" * 9}">')
        + "]><graphml>&a11;</graphml>"
    ),
    "nodes.graphml": lambda: graphml_text(chain(100_001)),
    "tags.graphml": lambda: "<graphml>" + "<a/>" * 8_000_000,
    "nodes.csv": lambda: csv_text("from,to", chain(100_001)),
    "edges.csv": lambda: csv_text("from,to", dense(260_000)),
    "lines.csv": lambda: "from,to" + "\n" * 30_000_000,
    "points.csv": lambda: csv_text("id,x,y", ((k, k % 316, k // 316) for k in range(100_000))),
    "matrix.csv": lambda: csv_text("", [[0.001] * 1001] * 1001),
}


def write_case(folder: Path, name: str) -> None:
    """Write the file, and an instance file that refers to it in case it is not one itself."""
    (folder / name).write_text(FILES[name]())
    network = {"file": name, "reach": 100} if name == "points.csv" else {"file": name}
    change = {"deterioration": name} if name == "matrix.csv" else {"network": network}
    (folder / "refers.json").write_text(instance_text("json", **change))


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
    print(f"{'start-up alone':18}{base:5.2f} s{'':7}{megabytes:5.0f} MB")
    passed = True
    for name in names or FILES:
        # A child's peak memory starts from its parent's, so the large texts are made elsewhere.
        writer = multiprocessing.Process(target=write_case, args=(folder, name))
        writer.start()
        writer.join()
        is_instance = name.endswith((".json", ".yaml", ".toml"))
        seconds, megabytes, code, message = show(folder, name if is_instance else "refers.json")
        (folder / name).unlink()
        good = code == 2 and seconds <= MOST_SECONDS and megabytes <= MOST_MEGABYTES
        passed &= good
        print(
            f"{name:18}{seconds:5.2f} s {seconds / base:4.1f}x {megabytes:5.0f} MB "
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
