"""Running what a benchmark still lacks, and keeping a record of each run."""

import itertools
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model import checks
from cbm_gym.runtime.atomic import OverwriteError, StrPath, refuse_existing
from cbm_solvers.runtime.threads import thread_count
from cbm_training.agents import AGENTS, GRAPH_AGENTS, algorithm, check_variants
from cbm_training.benchmark import sources
from cbm_training.benchmark.executors import run_locally, run_on_cluster
from cbm_training.benchmark.jobs import Files, Job, Outcome, write_files
from cbm_training.benchmark.records import SUFFIX, Record, Run, read_records
from cbm_training.benchmark.summary import SUMMARY_FILES, holds_summary, summarize
from cbm_training.runs.plan import Budget
from cbm_training.runs.resolve import kind_of
from cbm_training.runs.shortfalls import ShortfallWarning
from cbm_training.runs.trained import MANIFEST, Manifest
from cbm_training.runtime.documents import make_folder, validated
from cbm_training.runtime.extras import require_extra


@dataclass(frozen=True)
class _Entrant:
    """An agent, with those of the benchmark's arguments that apply to it."""

    agent: str
    budget: Budget = field(default_factory=Budget)
    settings: Mapping[str, Any] = field(default_factory=dict)
    source_sha256: str | None = None
    files: Files = field(default_factory=dict)
    is_saved_agent: bool = False
    kind: str | None = None  # one of `AGENTS`, if it is trained or was saved as that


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
) -> list[Record]:
    """Run every agent on every instance with every seed, and return the records of those runs.

    An agent is one of `AGENTS`, which is trained first, or whatever `resolve_policy` takes. The
    folder `out` receives the records and a summary of all that it holds. Runs that have finished
    there are skipped; `overwrite` repeats those that were made with other arguments or files.
    Runs use `workers` local processes of `threads` threads, or the Dask `scheduler` at an address.
    `on_record` is given each new record, and the count of runs still to come.
    """
    out = Path(out)
    threads = checks.whole_number(threads, "threads", 1)
    workers = max(1, thread_count() // threads) if workers is None else workers
    workers = checks.whole_number(workers, "workers", 1)
    if checks.whole_number(curve_points, "curve_points", 0) and not keep_agents:
        raise InputError("curve_points: a curve is saved with its agent, so keep the agents too")
    if scheduler is not None:
        require_extra("cluster", "a scheduler")
    budget = validated(Budget, {"steps": steps, "minutes": minutes}, "")
    named = _by_name(_listed(instances, "instances"))
    entrants = [_entrant(name, budget, settings or {}) for name in _listed(agents, "agents")]
    for entrant, instance in itertools.product(entrants, named.values()):
        if entrant.kind:
            check_variants(entrant.kind, instance)
    needs_torch = any(e.agent in AGENTS or e.kind not in (None, *GRAPH_AGENTS) for e in entrants)
    if scheduler is None and needs_torch:
        require_extra("train", "training or loading an agent")
    records = _earlier_records(out, named, overwrite)

    runs, jobs = [], []
    for name, entrant, seed in itertools.product(named, entrants, _listed(seeds, "seeds")):
        asked = {key: value for key, value in vars(entrant).items() if key in Run.model_fields}
        asked |= {"instance": name, "fingerprint": named[name].fingerprint}
        run = validated(Run, asked | {"seed": seed, "precision": precision}, "")
        runs.append(run)
        if _is_finished(run, records.get(run.name), out, overwrite):
            continue
        job = Job(
            run=run,
            instance=cbm_gym.to_dict(named[name].replace(name=name)),
            is_saved_agent=entrant.is_saved_agent,
            search_path=tuple(map(os.path.abspath, sys.path)) if scheduler is None else (),
            keep_agent=keep_agents,
            curve_points=curve_points,
            threads=threads,
        )
        # Locally a module is imported where it lies, beside the files that it may need.
        jobs.append((job, entrant.files if scheduler is not None or job.is_saved_agent else {}))

    outcomes = run_on_cluster(jobs, scheduler) if scheduler and jobs else run_locally(jobs, workers)
    with closing(outcomes):
        for count, outcome in enumerate(outcomes, start=1):
            _keep(outcome, out)
            records[outcome.record.run.name] = outcome.record
            for shortfall in outcome.record.shortfalls:
                warnings.warn(f"{outcome.record.run}: {shortfall}", ShortfallWarning, stacklevel=2)
            if on_record:
                on_record(outcome.record, len(jobs) - count)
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
        instance = cbm_gym.load(source)
        name = instance.name or (
            instance.fingerprint[:12] if isinstance(source, Instance) else Path(source).stem
        )
        if named.setdefault(name, instance).fingerprint != instance.fingerprint:
            raise InputError(f"instances: two different ones are named {name!r}; rename one")
    return named


def _entrant(name: str, budget: Budget, settings: Mapping[str, Any]) -> _Entrant:
    if name in AGENTS:
        if settings:
            changed = algorithm(name).settings(settings, f"settings of {name}")
            settings = changed.model_dump(mode="json", include=set(settings))
        return _Entrant(name, budget, settings, kind=name)
    kind = kind_of(name, also=AGENTS)
    if kind == "folder":
        files = sources.saved_agent_files(Path(name))
        digest, saved = sources.digest(files), Manifest.read(Path(name, MANIFEST)).plan.agent
        return _Entrant(name, files=files, source_sha256=digest, is_saved_agent=True, kind=saved)
    if kind == "code":
        files, digest = sources.module_source(name)
        return _Entrant(name, budget, files=files, source_sha256=digest)
    return _Entrant(name, kind="policy-iteration" if kind == "shipped" else None)


def _earlier_records(out: Path, named: dict[str, Instance], overwrite: bool) -> dict[str, Record]:
    """By the names of their runs. A folder holds one instance of each name."""
    make_folder(out)
    records = read_records(out)
    for name in () if records or holds_summary(out) else SUMMARY_FILES:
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
    differing = [name for name, value in run if value != getattr(record.run, name)]
    if not differing or overwrite:
        return not differing
    advice = "ask to repeat it (--overwrite, or overwrite=True)"
    if differing == ["source_sha256"]:
        changed = "have changed" if record.run.source_sha256 else "may have changed"
        warnings.warn(f"{run}: is skipped, but its files {changed} since; {advice}", stacklevel=3)
        return True
    raise OverwriteError(
        f"{out}: holds a run of {run}, that differs in its {differing[0]}; "
        f"choose another folder, or {advice}"
    )


def _keep(outcome: Outcome, out: Path) -> None:
    """The record comes last, because it is what marks the run as finished."""
    name = outcome.record.run.name
    if outcome.trained:
        shutil.rmtree(out / "agents" / name, ignore_errors=True)
        write_files(out / "agents" / name, outcome.trained)
    outcome.record.write(out / f"{name}{SUFFIX}")
