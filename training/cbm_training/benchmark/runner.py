"""Running what a benchmark still lacks, and keeping a record of each run."""

import hashlib
import itertools
import os
import shutil
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cbm_gym import InputError, Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.runtime.atomic import OverwriteError, StrPath, refuse_existing
from cbm_solvers.runtime.threads import thread_count
from cbm_training.agents import AGENTS, algorithm
from cbm_training.benchmark.jobs import Files, run_locally, run_on_cluster, write_files
from cbm_training.benchmark.records import SUFFIX, Record, read_records
from cbm_training.benchmark.summary import SUMMARY_FILES, holds_summary, summarize
from cbm_training.runs.agent import MANIFEST, Manifest
from cbm_training.runs.resolve import kind_of, search_current_folder
from cbm_training.runs.run import Budget, Run
from cbm_training.runs.shortfalls import ShortfallWarning
from cbm_training.runtime.documents import make_folder, validated
from cbm_training.runtime.installation import folder_digest, require_extra


def run_benchmark(
    instances: Iterable[InstanceLike],
    agents: Iterable[str],
    out: StrPath,
    *,
    seeds: Iterable[int] = (0,),
    steps: int | None = None,
    minutes: float | None = None,
    settings: Mapping[str, Any] | None = None,
    precision: float = 0.005,
    keep_agents: bool = False,
    curve_points: int = 0,
    workers: int | None = None,
    threads: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    on_record: Callable[[Record, int], None] | None = None,
    track: str = "",
) -> list[Record]:
    """Run every agent on every instance with every seed, and return the records of those runs.

    An agent is one of `AGENTS`, which is trained first, or whatever `resolve_policy` takes. The
    folder `out` receives the records and a summary of all that it holds. Runs that have finished
    there are skipped; `overwrite` repeats those that were made with other arguments or files.
    Runs use `workers` local processes of `threads` threads, or the Dask `scheduler` at an address.
    `on_record` is given each new record, and the count of runs still to come. `track` is for
    `run_track`.
    """
    out, is_local = Path(out), scheduler is None
    threads = checks.whole_number(threads, "threads", 1)
    workers = max(1, thread_count() // threads) if workers is None else workers
    workers = checks.whole_number(workers, "workers", 1)
    curve_points = checks.whole_number(curve_points, "curve_points", 0)
    if curve_points and not keep_agents:
        raise InputError("curve_points: a curve is saved with its agent, so keep the agents too")
    if not is_local:
        require_extra("cluster", "a scheduler")
    budget = validated(Budget, {"steps": steps, "minutes": minutes}, "")
    named = _by_name(_listed(instances, "instances"))
    sources = {name: _source(name, named, is_local) for name in _listed(agents, "agents")}
    changes = {name: _changes(name, settings) for name in sources}
    records = _earlier_records(out, named, overwrite)

    options = {"keep": keep_agents, "curve_points": curve_points, "threads": threads}
    path = list(map(os.path.abspath, sys.path)) if is_local else []
    runs, jobs = [], []
    for name, agent, seed in itertools.product(named, sources, _listed(seeds, "seeds")):
        instance, (takes_budget, digest, sent) = named[name], sources[agent]
        fields = {"instance": name, "fingerprint": instance.fingerprint, "seed": seed}
        fields |= {"agent": agent, "settings": changes[agent], "source_sha256": digest}
        fields |= {"budget": budget if takes_budget else Budget(), "precision": precision}
        runs.append(run := validated(Run, fields | ({"track": track} if track else {}), ""))
        if not _is_finished(run, records.get(run.name), out, overwrite):
            jobs.append({"run": run, "instance": instance, "sent": sent, "path": path} | options)

    outcomes = run_on_cluster(jobs, scheduler) if scheduler and jobs else run_locally(jobs, workers)
    with closing(outcomes):
        for count, (record, trained) in enumerate(outcomes, start=1):
            if trained:
                shutil.rmtree(out / "agents" / record.run.name, ignore_errors=True)
                write_files(out / "agents" / record.run.name, trained)
            record.write(out / f"{record.run.name}{SUFFIX}")  # last: it marks the run as finished
            records[record.run.name] = record
            for shortfall in record.shortfalls:
                warnings.warn(f"{record.run}: {shortfall}", ShortfallWarning, stacklevel=2)
            if on_record:
                on_record(record, len(jobs) - count)
    summarize(out).write(out)
    return [records[run.name] for run in runs]


def _listed(values: Any, what: str) -> list[Any]:
    listed = list(dict.fromkeys(checks.items(values, what)))
    if not listed:
        raise InputError(f"{what}: needs at least one")
    return listed


def _by_name(sources: list[InstanceLike]) -> dict[str, Instance]:
    named: dict[str, Instance] = {}
    for source in sources:
        instance = load(source)
        name = instance.name or (
            instance.fingerprint[:12] if isinstance(source, Instance) else Path(source).stem
        )
        if named.setdefault(name, instance.replace(name=name)).fingerprint != instance.fingerprint:
            raise InputError(f"instances: two different ones are named {name!r}; rename one")
    return named


def _changes(agent: str, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """The changed settings, checked. They apply only to the agents that are trained."""
    if not settings or agent not in AGENTS:
        return {}
    changed = algorithm(agent).settings(settings, f"settings of {agent}")
    return changed.model_dump(mode="json", include=set(settings))


def _source(agent: str, named: dict[str, Instance], is_local: bool) -> tuple[bool, Any, Files]:
    """Check an agent. Returns whether it takes a budget, its files' digest, and those to send."""
    kind = "trained" if agent in AGENTS else kind_of(agent, also=AGENTS)
    files: Files = {}
    if kind == "baseline":
        return False, None, {}
    if kind == "code":
        files, digest = _module_source(agent)
        return True, digest, {} if is_local else files  # here it is imported where it lies
    if kind == "folder":
        manifest = Manifest.read(Path(agent, MANIFEST))
        files = {name: Path(agent, name).read_bytes() for name in (MANIFEST, manifest.weights_file)}
        agent = manifest.plan.agent
    row = algorithm("policy-iteration" if kind == "shipped" else agent)
    for instance in named.values():
        row.check(instance)
    if is_local and (kind == "trained" or not row.is_graph):
        require_extra("train", "training or loading an agent")
    return kind == "trained", _digest(files), files


def _module_source(specification: str) -> tuple[Files, str | None]:
    """The files to send for `module:name`, and the digest of its module or package. It is not run.

    Only a single file that is not installed is sent.
    """
    name = specification.split(":")[0].split(".")[0]
    search_current_folder()
    found = None if name == "__main__" else find_spec(name)
    if found is None:
        raise InputError(f"agent: {specification}: there is no module {name!r} to import")
    if found.submodule_search_locations:
        return {}, folder_digest(map(Path, found.submodule_search_locations))
    path = Path(found.origin or "")
    files = {path.name: path.read_bytes()} if path.name == f"{name}.py" and path.is_file() else {}
    installed = any(path.is_relative_to(sysconfig.get_path(key)) for key in ("purelib", "stdlib"))
    return {} if installed else files, _digest(files)


def _digest(files: Files) -> str | None:
    return hashlib.sha256(b"".join(files.values())).hexdigest() if files else None


def _earlier_records(out: Path, named: dict[str, Instance], overwrite: bool) -> dict[str, Record]:
    """By the names of their runs. A folder holds one instance of each name."""
    make_folder(out)
    records = read_records(out)
    if not records and not holds_summary(out):
        for name in SUMMARY_FILES:
            refuse_existing(out / name, overwrite)
    for run in (record.run for record in records):
        if run.instance in named and named[run.instance].fingerprint != run.fingerprint:
            raise InputError(
                f"{out}: holds records of a different instance named {run.instance!r}; "
                "choose another folder, or rename the instance"
            )
    return {record.run.name: record for record in records}


def _is_finished(run: Run, record: Record | None, out: Path, overwrite: bool) -> bool:
    if record is None or record.score is None:
        return False
    differing = run.differences(record.run)
    if not differing or overwrite:
        return not differing
    advice = "ask to repeat it (--overwrite, or overwrite=True)"
    if differing == ["source_sha256"] and not run.track:  # where it would pass for the new one
        changed = "have changed" if record.run.source_sha256 else "may have changed"
        warnings.warn(f"{run}: is skipped, but its files {changed} since; {advice}", stacklevel=3)
        return True
    raise OverwriteError(
        f"{out}: holds a run of {run}, that differs in its {differing[0]}; "
        f"choose another folder, or {advice}"
    )
