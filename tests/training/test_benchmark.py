import hashlib
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

import cbm_gym
import cbm_solvers
import cbm_training
import naive
from cbm_cli.main import app
from cbm_gym import InputError
from cbm_training.benchmark import read_records, run_benchmark, summarize
from cbm_training.benchmark.jobs import write_files
from cbm_training.runtime.installation import folder_digest, package_digest

KEPT_AGENT = Path(__file__).parents[1] / "fixtures" / "training" / "agent"

# Its horizon is short, so that scoring takes no time.
SMALL = cbm_gym.generators.path(
    2, deterioration=cbm_gym.generators.stepwise_deterioration(3, 0.4), discount=0.5
).replace(name="small")

MODULE = """
import os, pathlib, time
import numpy as np

def drawn(instance, seed):
    print("noise")
    if seed == 1 and (mark := os.environ.get("HANG_ONCE")) and not os.path.lexists(mark):
        pathlib.Path(mark).symlink_to(str(os.getpid()))
        time.sleep(120)
    weights = np.random.random(instance.num_actions)
    return lambda observations, masks: masks * weights / (masks @ weights)[:, None]

def raises(instance):
    raise RuntimeError("no policy today")

def dies(instance):
    os.kill(os.getpid(), 9)
"""


@pytest.fixture(autouse=True)
def _user_folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MODULE)
    cbm_gym.save(SMALL, tmp_path / "small.json")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_failed_runs_are_reported_and_stop_nothing_and_are_tried_again(request):
    words = ["benchmark", "banana", "--agents", "mine:raises,mine:dies,idle", "--out", "out"]
    result = CliRunner().invoke(app, [*words, "--json"])
    printed = json.loads(result.stdout)
    assert result.exit_code == 1
    assert printed["failures"] == {
        "mine:dies on banana, seed 0": "its process ended with signal 9",
        "mine:raises on banana, seed 0": "RuntimeError: no policy today",
    }
    assert [row["cost"] for row in printed["rows"]] == [pytest.approx(1816.140325)]

    Path("mine.py").write_text(MODULE + "raises = dies = drawn")
    started = request.getfixturevalue("started")
    assert CliRunner().invoke(app, words).exit_code == 0
    assert [run.agent for run in started] == ["mine:raises", "mine:dies"]
    assert "Failed" not in Path("out/summary.md").read_text()


def test_a_rerun_skips_finished_runs_and_never_passes_off_others_as_them(started):
    arguments = [SMALL], ["idle", "mine:drawn"], "out"
    first = run_benchmark(*arguments, steps=5)
    assert run_benchmark(*arguments, steps=5, seeds=[0, 1])[::2] == first
    assert [run.seed for run in started] == [0, 0, 1, 1]
    assert first[0].run.fingerprint == SMALL.fingerprint
    assert first[0].versions["numpy"]
    assert first[0].versions["cbm-gym"] == cbm_gym.__version__
    assert (first[0].format_version, first[0].package_sha256) == (3, package_digest())

    with pytest.raises(InputError, match="differs in its budget"):
        run_benchmark(*arguments, steps=6)
    with pytest.raises(InputError, match="different instance named 'small'"):
        run_benchmark([SMALL.replace(travel=7)], ["idle"], "out")
    Path("mine.py").write_text(MODULE + "\n")
    with pytest.warns(UserWarning, match="files have changed"):
        run_benchmark(*arguments, steps=5)
    assert len(started) == 4
    run_benchmark(*arguments, steps=6, overwrite=True)
    assert [run.agent for run in started[4:]] == ["mine:drawn"]

    summary = Path("out/summary.csv").read_text()
    Path("out/summary.csv").unlink()
    assert CliRunner().invoke(app, ["benchmark", "--out", "out"]).exit_code == 0
    assert Path("out/summary.csv").read_text() == summary


def test_a_digest_of_source_follows_the_code_and_not_the_machine(tmp_path):
    def digest(place, files):
        write_files(tmp_path / place / "package", files)
        return folder_digest([tmp_path / place / "package"])

    original = digest("a", {"part/rules.py": b"cost = 1\n"})
    litter = {"part/._rules.py": b"Mac OS X", "part/__pycache__/rules.pyc": b"compiled"}
    assert digest(".b", {"part/rules.py": b"cost = 1\r\n"} | litter) == original
    assert digest("c", {"part/rules.py": b"cost = 2\n"}) != original
    assert digest("d", {"part/other.py": b"cost = 1\n"}) != original


def test_runs_of_a_package_that_has_changed_are_kept_apart(started, request):
    request.addfinalizer(lambda: [sys.modules.pop(name) for name in ("ours", "ours.agents")])
    for seed in (0, 1):
        write_files(Path("ours"), {"agents.py": f"{MODULE}# {seed}".encode()})
        run_benchmark([SMALL], ["ours.agents:drawn"], "out", seeds=[seed])
    assert [row.seeds for row in summarize("out").rows] == [(0,), (1,)]


def test_a_run_is_repeated_once_its_record_is_deleted(started):
    first = run_benchmark([SMALL], ["idle"], "out")
    Path("out/small_idle_0.record.json").unlink()
    assert run_benchmark([SMALL], ["idle"], "out") == first
    assert len(started) == 2


def test_trained_agents_are_kept_and_saved_ones_are_scored(started):
    pytest.importorskip("torch")
    settings = {"num_envs": 4, "batch_size": 64}
    agents = ["ppo", str(KEPT_AGENT)]
    records = run_benchmark(
        ["banana"], agents, "out", steps=64, settings=settings, keep_agents=True
    )
    for record, folder in zip(records, ["out/agents/banana_ppo_0", KEPT_AGENT], strict=True):
        score = cbm_solvers.score(cbm_training.load(folder, "banana"), "banana")
        assert record.score.cost == score.cost
        (weights,) = Path(folder).glob("*.safetensors")
        assert record.training.weights_sha256 == hashlib.sha256(weights.read_bytes()).hexdigest()
    assert records[0].training.command.startswith(
        "cbm train banana --agent ppo --seed 0 --steps 64"
    )


def test_a_far_dearer_agent_is_compared_to_a_share_of_its_own_cost(started, monkeypatch, hasty):
    monkeypatch.setattr("cbm_solvers.scoring.scores.is_solvable", lambda instance: False)
    monkeypatch.setattr("cbm_solvers.scoring.scores._MOST_STATES_TO_COMPARE_EXACTLY", 0)
    instance = cbm_gym.generators.path(2, discount=0.9, downtime=1, travel=50)
    (record,) = run_benchmark([instance], ["random"], "out", precision=0.02)
    paired = record.against_index
    assert 0.02 * paired.other_cost < paired.half_width < 0.03 * record.score.cost


def test_without_an_optimum_a_record_holds_the_paired_difference_to_index(started, monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.scores.is_solvable", lambda instance: False)
    instance = naive.random_instance(1, discount=0.5)
    (record,) = run_benchmark([instance], ["random"], "out", precision=0.05)
    random, index = (cbm_solvers.baseline(name, instance) for name in ("random", "index"))
    exact = [cbm_solvers.score(p, instance, method="exact").cost for p in (random, index)]
    paired = record.against_index
    assert record.score.reference_kind == "lower_bound"
    assert paired.difference == pytest.approx(exact[0] - exact[1], abs=2 * paired.half_width)
    assert "against index" in Path("out/summary.md").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agents": ["pop"]}, "did you mean 'ppo'"),
        ({"agents": ["yours:policy"]}, "no module 'yours'"),
        ({"agents": []}, "agents: needs at least one"),
        ({"instances": "banana"}, "instances: must be a list"),
        ({"seeds": [-1]}, "seed"),
        ({"precision": 0}, "precision"),
        ({"minutes": 0}, "minutes"),
        ({"out": "mine.py"}, "a file is in the way"),
        ({"out": "."}, "summary.md: already exists"),
    ],
)
def test_bad_arguments_start_no_run(started, arguments, message):
    Path("summary.md").write_text("my notes")
    with pytest.raises(InputError, match=message):
        run_benchmark(**{"instances": ["banana"], "agents": ["idle"], "out": "out"} | arguments)
    assert not started


def test_a_record_needs_the_instance_of_its_run(started):
    run_benchmark([SMALL], ["idle"], "out")
    (path,) = Path("out").glob("*.record.json")
    path.write_text(path.read_text().replace('"instance": "small",', ""))
    with pytest.raises(InputError, match=r"record\.json: run: .*needs its instance"):
        read_records("out")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler that cannot import cbm-gym, and its two workers."""
    pytest.importorskip("distributed")
    address_file = tmp_path / "scheduler.json"
    elsewhere = tmp_path / "elsewhere"  # from where the workers cannot import the user's module
    elsewhere.mkdir()
    bare = tmp_path / "bare"
    write_files(bare, {f"{name}.py": b"raise ImportError" for name in ("cbm_gym", "cbm_training")})

    with ExitStack() as stack:

        def start(folder, module, *words):
            process = subprocess.Popen(
                [sys.executable, "-m", module, "--host", "127.0.0.1", "--no-dashboard", *words],
                cwd=folder,
                env=os.environ | {"HANG_ONCE": str(tmp_path / "hanging")},
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        common = "--dashboard-address", "127.0.0.1:0", "--scheduler-file", address_file
        start(bare, "distributed.cli.dask_scheduler", "--port", "0", *common)
        workers = [
            start(elsewhere, "distributed.cli.dask_worker", "--no-nanny", "--nthreads=1", *common)
            for _ in range(2)
        ]
        wait_for(lambda: address_file.exists() and address_file.read_text().endswith("}"))
        yield json.loads(address_file.read_text())["address"], workers


def test_a_cluster_stops_on_ctrl_c_and_survives_a_lost_worker(cluster, tmp_path, started):
    address, workers = cluster
    mark = tmp_path / "hanging"
    words = (
        f"benchmark small.json --agents mine:drawn --seeds 1 --out cluster --scheduler {address}"
    )
    # A shell's background jobs ignore Ctrl-C, and pass that on.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from cbm_cli.main import main; main()"
    )
    with subprocess.Popen([sys.executable, "-c", script, *words.split()]) as command:
        wait_for(lambda: mark.is_symlink() or command.poll() is not None)
        hanging = psutil.Process(int(os.readlink(mark)))
        command.send_signal(signal.SIGINT)
    wait_for(lambda: has_ended(hanging))
    assert (command.returncode, read_records("cluster")) == (130, [])
    mark.unlink()

    arguments = {"instances": [SMALL], "agents": ["mine:drawn"], "seeds": [0, 1, 2]}
    arrived = []
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            run_benchmark,
            **arguments,
            out="cluster",
            scheduler=address,
            on_record=lambda record, _: arrived.append(record.run.seed),
        )
        wait_for(lambda: mark.is_symlink() or running.done())
        hanging = psutil.Process(int(os.readlink(mark)))
        (victim,) = (worker for worker in workers if worker.pid == hanging.ppid())
        victim.kill()
        records = running.result(timeout=100)

    wait_for(lambda: has_ended(hanging))
    assert sorted(arrived) == [0, 1, 2]
    assert len({record.score.cost for record in records}) == 3
    assert read_records("cluster") == records == run_benchmark(**arguments, out="local")
