"""The commands that judge policies: `cbm score`, `cbm report` and `cbm sweep`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cbm_cli.console import print_json, print_table
from cbm_cli.options import InstanceArgument, Json, Overwrite, Precision, Seed, Threads
from cbm_gym import InputError, Instance, load
from cbm_gym.files.spreadsheet import csv_text
from cbm_gym.runtime.atomic import refuse_existing, write_text

if TYPE_CHECKING:
    from cbm_solvers import Score
    from cbm_solvers.analysis import Sweep

_POLICY = "A baseline's name, pretrained, generalist, an agent's folder, or module:name."
_AGAINST = "Another policy for a paired comparison, or none."
_USUALLY_AGAINST = "where there is no optimum, pretrained or else index"
_MISTAKES_SHOWN = 5

_VARY = "travel or discount (set), or downtime, repair or deterioration (multiplied)."
_POLICIES = "As for cbm score; may be repeated."
_SWEPT_POLICIES = f"{_POLICIES} The plot shows the behaviour of the first."


def score(
    instance: InstanceArgument,
    policy: Annotated[str, Option(help=_POLICY)] = "index",
    against: Annotated[str | None, Option(help=_AGAINST, show_default=_USUALLY_AGAINST)] = None,
    method: Annotated[str, Option(help="auto, exact, regret or simulation.")] = "auto",
    precision: Precision = 0.005,
    episodes: Annotated[int | None, Option(help="Or simulate this many episodes.")] = None,
    seed: Seed = 0,
    details: Annotated[bool, Option(help="The parts of the cost, and the mistakes.")] = True,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Say what a policy costs, and how far from optimal it is."""
    loaded = load(instance)
    import cbm_solvers  # only now, so that bad input is refused sooner
    from cbm_solvers.runtime.threads import using_threads
    from cbm_training.runs.resolve import best_at_hand, resolve_policy

    options: dict[str, Any] = {"precision": precision, "episodes": episodes, "seed": seed}
    comparison = None
    with using_threads(threads):
        scored = resolve_policy(policy, loaded)
        other = None if against in (None, "none") else resolve_policy(str(against), loaded)
        options["progress"] = True
        result = cbm_solvers.score(scored, loaded, method=method, details=details, **options)  # type: ignore[arg-type]
        if against is None and result.reference_kind == "lower_bound":
            against = best_at_hand(loaded)
            other = None if against == policy else resolve_policy(against, loaded)
        if other is not None:
            comparison = cbm_solvers.compare(scored, other, loaded, **options)

    if as_json:
        paired = {"policy": against, **comparison.to_dict()} if comparison else None
        named = {"instance": loaded.name, "policy": policy}
        return print_json(named | result.to_dict() | {"against": paired})
    print_scores({policy: result})
    if comparison:
        difference = f"{comparison.difference:+.4f} ±{comparison.half_width:.4f}"
        if comparison.other_cost:
            difference += f" ({comparison.difference / comparison.other_cost:+.2%})"
        print_table([("paired difference", difference)], title=f"Against {against}", apart=True)
    _print_details(result)


def print_scores(scores: Mapping[str, "Score"]) -> None:
    """Print the scores of policies on one instance, under their reference."""
    from cbm_solvers.scoring.results import format_above_best, format_gap

    first = next(iter(scores.values()))
    bounded = first.reference_kind == "lower_bound"
    gap_heading = "at most this far from optimal" if bounded else "gap to the optimum"
    header = ["policy", "cost", "95%", "against the best known", gap_heading, "method"]
    reference = "lower bound" if bounded else "optimum"
    rows = [[reference, f"{first.reference:.4f}", "", "", "", "proven"]]
    if best := first.best_known:
        figures = f"{best.cost:.4f}", f"±{best.half_width:.4f}"
        rows.append([f"best known: {best.policy}", *figures, "", "", "published"])
    for name, found in scores.items():
        interval = f"±{found.half_width:.4f}" if found.method != "exact" else ""
        gaps = format_above_best(found), format_gap(found)
        rows.append([name, f"{found.cost:.4f}", interval, *gaps, found.method])
    if not best:
        header, *rows = ([*line[:3], *line[4:]] for line in (header, *rows))
    print_table(rows, header)


def _print_details(result: "Score") -> None:
    if parts := result.breakdown:
        row = [f"{parts.repair_cost:.2f}", f"{parts.downtime_cost:.2f}", f"{parts.travel_cost:.2f}"]
        row += [f"{parts.availability:.1%}", f"{parts.preventive_share:.1%}"]
        header = "repair", "downtime", "travel", "availability", "preventive repairs"
        title = f"Parts of the cost ({'exact' if parts.exact else 'simulated'})"
        print_table([row], header, title, apart=True)
    if rows := [
        (" ".join(map(str, m.conditions)), m.node, m.action, m.best_action, f"{m.loss:.4f}")
        for m in result.mistakes[:_MISTAKES_SHOWN]
    ]:
        header = "conditions", "node", "does", "should", "loss"
        print_table(rows, header, "Costliest mistakes", apart=True)


def report(
    instance: InstanceArgument,
    policy: Annotated[list[str] | None, Option(help=_POLICIES, show_default="index")] = None,
    out: Annotated[Path, Option(help="The page to write.")] = Path("report.html"),
    seed: Seed = 0,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write one page that shows what policies do, and where they depart from the optimum."""
    from cbm_cli.report.page import render_page
    from cbm_solvers.analysis.study import Study
    from cbm_solvers.runtime.threads import using_threads
    from cbm_training.curve import CURVE, read_curve
    from cbm_training.runs.resolve import kind_of, resolve_policy

    loaded = load(instance)
    refuse_existing(out, overwrite)
    with using_threads(threads):
        policies = {name: resolve_policy(name, loaded) for name in policy or ["index"]}
        trained = (n for n in policies if kind_of(n) == "folder" and (Path(n) / CURVE).exists())
        curves = {name: points for name in trained if (points := read_curve(name).points)}
        study = Study(loaded, policies, seed)
        write_text(out, render_page(study, curves), overwrite=overwrite)
    if as_json:
        scores = {name: found.to_dict() for name, found in study.scores.items()}
        return print_json({"instance": loaded.name, "out": str(out), "scores": scores})
    print_scores({name: found for name, found in study.scores.items() if name != "optimal"})
    print_table([("saved to", out)], apart=True)


def sweep(
    instance: InstanceArgument,
    vary: Annotated[str, Option(help=_VARY)] = "travel",
    values: Annotated[
        str | None, Option(help="Such as 0,0.5,2.", show_default="around the instance's own")
    ] = None,
    policy: Annotated[
        list[str] | None, Option(help=_SWEPT_POLICIES, show_default="optimal and the heuristics")
    ] = None,
    out: Annotated[Path | None, Option(help="Write every figure to this CSV file.")] = None,
    plot: Annotated[
        Path | None, Option(help="A PNG, SVG or PDF file.", show_default="a PNG beside --out")
    ] = None,
    precision: Precision = 0.005,
    seed: Seed = 0,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Vary one parameter, and see how costs, behaviour and the heuristics' gaps answer."""
    from cbm_solvers import analysis, figures
    from cbm_solvers.runtime.threads import using_threads

    loaded = load(instance)
    try:
        numbers = None if values is None else [float(part) for part in values.split(",")]
    except ValueError:
        raise InputError(f"--values: must be numbers with commas between, not {values!r}") from None
    if out and out.suffix.lower() != ".csv":
        raise InputError(f"--out: {out}: must end in .csv")
    if plot := plot or (out and out.with_suffix(".png")):
        figures.saving.format_of(plot)
    written = [path for path in (out, plot) if path]
    for path in written:
        refuse_existing(path, overwrite)
    makers = {name: _maker(name, loaded) for name in policy} if policy else None
    with using_threads(threads):
        found = analysis.sweep(
            loaded, vary, numbers, policies=makers, precision=precision, seed=seed, progress=True
        )
    rows = found.rows()
    if out:
        table = csv_text(list(rows[0]), [list(row.values()) for row in rows])
        write_text(out, table, overwrite=overwrite)
    if plot:
        figures.save(figures.plot_sweep(found), plot, overwrite=overwrite)
    if as_json:
        return print_json(rows)
    _print_sweep(found)
    if written:
        print_table([("saved to", path) for path in written], apart=True)


def _maker(name: str, instance: Instance) -> Any:
    """Baselines and code are made afresh for each value. A trained agent stays as it is."""
    from cbm_training.runs.resolve import kind_of, resolve_policy

    if kind_of(name) in ("baseline", "code"):
        return partial(resolve_policy, name)
    agent = resolve_policy(name, instance)
    return lambda varied: agent


def _print_sweep(sweep: "Sweep") -> None:
    """The behaviour of the first policy, and the gaps of all."""
    from cbm_solvers.analysis.sensitivity import MEANINGS
    from cbm_solvers.scoring.results import format_gap

    rows, first = sweep.rows(), next(iter(sweep.scores))
    costs = ("cost", "repair_cost", "downtime_cost", "travel_cost")
    shares = ("availability", "idle_share", "travel_share", "repair_share", "preventive_share")
    headings = "cost repair downtime travel available idling travelling repairing preventive"
    cells = [
        (f"{r['value']:g}", *(f"{r[c]:.2f}" for c in costs), *(f"{r[s]:.1%}" for s in shares))
        for r in rows[:: len(sweep.scores)]
    ]
    title = f"{first}, by {MEANINGS[sweep.parameter]}"
    print_table(cells, (sweep.parameter, *headings.split()), title)

    bounded = any(row["reference_kind"] == "lower_bound" for row in rows)
    gaps = [[f"{value:g}"] for value in sweep.values]
    for scores in sweep.scores.values():
        for row, score in zip(gaps, scores, strict=True):
            row.append(format_gap(score))
            if score.half_width and score.reference and not bounded:
                row[-1] += f" ±{score.half_width / score.reference:.2%}"
    title = "At most this far from optimal" if bounded else "Gap to the optimum"
    print_table(gaps, (sweep.parameter, *sweep.scores), title, apart=True)
