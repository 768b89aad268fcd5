"""The protocol: a track sets the budget and the seeds, and its result on a suite is one number."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cbm_gym import SUITES
from cbm_gym.instances.catalog import TEST_SETS
from cbm_gym.model.errors import check_choice
from cbm_gym.runtime.atomic import StrPath, refuse_existing
from cbm_solvers.heuristics.baselines import is_baseline
from cbm_training.benchmark.records import Record
from cbm_training.benchmark.results import gaps_of
from cbm_training.benchmark.runner import run_benchmark
from cbm_training.benchmark.statistics import bootstrap_interval, interquartile_mean
from cbm_training.benchmark.summary import holds_summary
from cbm_training.runs.run import Budget, Run
from cbm_training.runtime.documents import Data, Document, compact_json

FAILED = "some runs failed"
PUBLISHED = Path(__file__).with_name("standings.json")

_OVERSHOOT = 1.02  # of the budget, as an agent finishes its last batch
_UNTUNED = "idle", "random", "reactive"


class Track(NamedTuple):
    steps: int | None  # for each instance and seed, if the agent must learn by playing
    seeds: range
    suites: tuple[str, ...] = ("core",)  # unless others are named


TRACKS = {
    "1M": Track(1_000_000, range(5)),
    "10M": Track(10_000_000, range(3)),
    "open": Track(None, range(3)),
    "zero-shot": Track(None, range(1), tuple(TEST_SETS)),
}


class Standing(Data):
    """One agent on one track and suite. Gaps are shares, and are None if every run failed.

    `gap` is the interquartile mean over the instances and seeds, and `low` and `high` are the ends
    of its 95% interval. It may be reported for the track only if there are no `departures`.
    """

    track: str
    suite: str
    agent: str
    encodings: tuple[str, ...] = ()
    gap: float | None = None
    low: float | None = None
    high: float | None = None
    worst_instance: str = ""
    worst_gap: float | None = None  # its mean over the seeds
    steps: int = 0  # the most that a run took
    minutes: float = 0.0  # the same, or those in which a saved agent was trained
    departures: tuple[str, ...] = ()
    is_published: bool = False

    @property
    def label(self) -> str:
        """With a star if it departs from the track."""
        return self.agent + "*" * bool(self.departures) + " (published)" * self.is_published

    def cells(self) -> list[str]:
        """For a table."""
        if self.gap is None:
            return [self.label, *[""] * 6]
        interval = f"{self.low:z.2%} to {self.high:z.2%}" if self.low != self.high else ""
        gaps = f"{self.gap:z.2%}", interval, f"{self.worst_gap:z.2%} on {self.worst_instance}"
        used = f"{self.steps:,}", f"{self.minutes:.1f}"
        return [self.label, ", ".join(self.encodings), *gaps, *used]


class Standings(Document):
    standings: tuple[Standing, ...]


def run_track(
    track: str, agents: Iterable[str], out: StrPath, suites: Sequence[str] = (), **options: Any
) -> list[Standing]:
    """Run agents on "1M", "10M", "open" or "zero-shot". Returns them and the published ones.

    The best comes first. The suites are `core`, or for "zero-shot" the test sets, unless
    others are named. `options` are those of `run_benchmark`. The folder `out` also gets
    `standings.json` and `standings.png`.
    """
    check_choice("track", track, tuple(TRACKS))
    steps, seeds, usual = TRACKS[track]
    suites = [suites] if isinstance(suites, str) else suites or usual
    instances, suite = instances_of(suites), ", ".join(name for name in SUITES if name in suites)
    for path in (listing := Path(out, PUBLISHED.name), figure := Path(out, "standings.png")):
        refuse_existing(path, options.get("overwrite", False) or holds_summary(Path(out)))
    options = {"steps": steps, "seeds": seeds} | options
    records = run_benchmark(instances, agents, out, track=track, **options)
    found = [
        standing_of(track, suite, [record for record in records if record.run.agent == agent])
        for agent in dict.fromkeys(record.run.agent for record in records)
    ]
    Standings(standings=tuple(found)).write(listing)
    published = Standings.read(PUBLISHED).standings
    found += (other for other in published if (other.track, other.suite) == (track, suite))
    found.sort(key=lambda standing: (standing.gap is None, standing.gap))
    _draw([standing for standing in found if standing.gap is not None], figure)
    return found


def instances_of(suites: Iterable[str]) -> list[str]:
    """Their names."""
    for suite in suites:
        check_choice("suite", suite, tuple(SUITES))
    return [name for suite in suites for name in SUITES[suite]]


def standing_of(track: str, suite: str, records: Sequence[Record]) -> Standing:
    """From all the records of one agent."""
    departures, run = dict.fromkeys(_departures(track, records)), records[0].run
    label = f"{run.agent} {compact_json(run.settings)}" if run.settings else run.agent
    usages = [record.usage for record in records if record.usage]
    fields: dict[str, Any] = {"agent": label, "departures": tuple(departures)}
    if gaps := gaps_of([record for record in records if record.score]):
        worst = max(gaps, key=lambda name: gaps[name].mean)
        fields |= {"worst_instance": worst, "worst_gap": gaps[worst].mean}
        fields["gap"] = interquartile_mean([sample.policies for sample in gaps.values()])
        fields["low"], fields["high"] = bootstrap_interval(list(gaps.values()))
        fields["encodings"] = sorted({name for usage in usages for name in usage.encodings})
        fields["steps"] = max(usage.steps for usage in usages)
        timed: list[Any] = [*usages, *(record.training for record in records if record.training)]
        fields["minutes"] = max(one.seconds for one in timed) / 60
    return Standing(track=track, suite=suite, **fields)


def _departures(track: str, records: Sequence[Record]) -> Iterator[str]:
    """Those that records can show. What a user's code has learnt elsewhere, they cannot."""
    budget, seeds, _ = TRACKS[track]
    if track != "zero-shot" and {record.run.seed for record in records} != set(seeds):
        yield f"its seeds are not 0 to {seeds[-1]}"
    for record in records:
        if not record.usage:
            yield FAILED
            continue
        agent, steps = record.run.agent, record.usage.steps
        plan = record.training.plan if record.training else None
        if agent == "optimal":
            yield "it uses the solution"
        if record.run.precision > Run.model_fields["precision"].default:
            yield "it is scored less precisely"
        if budget and not steps:
            yield "it took no steps that could be counted"
        elif budget and steps > _OVERSHOOT * budget:
            yield f"it took more than {budget:,} steps"
        elif budget and record.run.budget != Budget(steps=budget):
            yield "it was given another budget"
        if budget and plan and (plan.agent == "policy-iteration" or plan.settings.get("start")):
            yield "it uses the model or earlier training"
        is_tuned = is_baseline(agent) and agent not in _UNTUNED
        is_trained = steps or (plan and plan.fingerprint)  # the generalist's is empty
        if track == "zero-shot" and (is_tuned or is_trained):
            yield "it is tuned for an instance, or trained on one or within the run"


def _draw(standings: Sequence[Standing], path: Path) -> None:
    """Each gap with its interval, from the best downwards."""
    from matplotlib.figure import Figure  # slow to import

    from cbm_solvers.figures import save

    figure = Figure((7, 1.2 + 0.35 * len(standings)), layout="constrained")
    axes = figure.subplots()
    for row, found in enumerate(standings):
        colour = "#8b949e" if found.is_published else "#d55e00"
        ends: Any = [found.low, found.gap, found.high]
        axes.plot(ends, [row] * 3, marker="o", markevery=[1], c=colour)
        axes.set_title(f"Track {found.track} on {found.suite}")
    axes.set_yticks(range(len(standings)), [found.label for found in standings], parse_math=False)
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.set(xlabel="interquartile mean of the gaps, with its 95% interval", xlim=(0, None))
    axes.set_ylim(len(standings) - 0.4, -0.6)
    save(figure, path, overwrite=True)
