"""`cbm new`: a graph, a deterioration matrix and costs become one instance file."""
# ruff: noqa: B008  (Typer reads an option's description from its default)

import inspect
import re
from functools import partial
from pathlib import Path
from typing import Any

import typer

from cbm_cli.options import Json, Overwrite
from cbm_cli.understood import Understood, evidence_note, print_understood
from cbm_gym import BUILT_IN, InputError, Instance, estimate_deterioration, generators, load
from cbm_gym.files.matrices import read_matrix
from cbm_gym.files.network import NETWORK_ROLES, NetworkOptions
from cbm_gym.files.network_files import read_network
from cbm_gym.files.syntax import FORMATS
from cbm_gym.files.text import as_number
from cbm_gym.files.writing import document_of, write_document
from cbm_gym.generators.fleet import populate
from cbm_gym.model.errors import suggestion
from cbm_gym.runtime.atomic import refuse_existing

Options = dict[str, Any]  # those that were given, by their names in Python

# Each generator with its default --size, which gives its positional arguments.
_GENERATORS = {"banana-tree": "2x2x2", "path": "5", "cycle": "5", "star": "4", "grid": "3x3"}
_GENERATORS |= {"complete": "4", "random-geometric": "8"}
_FOR_NETWORK = ("length", "speed", "reach", "degrees", "largest_part")
_FOR_LOG = ("period", "date_format", "unknown", "infer_repairs")
_EXCLUSIVE = [("assets", "asset"), ("resources", "resource"), ("start", "resource")]
_EXCLUSIVE += [("deterioration", "log"), ("deterioration", "conditions")]
_DEFAULTED = ("deterioration", "repair", "downtime", "travel")
_COUNT = "[0-9]{1,9}"
_COLUMN = "A heading in your network or log: from=InputID, asset=bridge; repeat for more."


def _option(panel: str, text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(None, *flags, help=text, rich_help_panel=panel, show_default=False, **more)


_PANELS = ("Graph", "Assets", "Resources", "Deterioration", "Log", "Costs")
_graph, _assets, _resources, _wear, _log, _costs = (partial(_option, panel) for panel in _PANELS)


def new(
    context: typer.Context,
    source: str = typer.Argument(
        metavar="SOURCE",
        help=f"A generator ({', '.join(_GENERATORS)}, sites), a network file (GraphML, GML, "
        "or a CSV of edges, coordinates or travel times), or an instance to copy.",
    ),
    out: Path = typer.Option(help="The file to write: .yaml, .toml or (without comments) .json."),
    size: str | None = _graph("A generator's size: 6 or 5x5; for sites 10x14 or a=10,b=14."),
    roads: Path | None = _graph("For sites: a network file with the hubs."),
    length: str | None = _graph("The attribute or column with each edge's length."),
    speed: float | None = _graph("The length travelled in one period."),
    reach: float | None = _graph("Join points that are at most this far apart."),
    degrees: bool | None = _graph("Whether x, y are longitude, latitude.", "--degrees/--planar"),
    largest_part: bool | None = _graph("Keep only the largest connected part.", "--largest-part"),
    assets: str | None = _assets("How many to place at random, or all.", metavar="COUNT"),
    asset: list[str] | None = _assets("A node with an asset; repeat for more.", metavar="NODE"),
    seed: int | None = _assets("For all that is random; 0 by default.", min=0),
    resources: int | None = _resources("How many there are; 1 by default.", metavar="COUNT"),
    resource: list[str] | None = _resources("Where one starts; repeat for more.", metavar="NODE"),
    start: str | None = _resources("Where all start.", metavar="NODE"),
    repair_periods: str | None = _resources("How long a repair lasts: 2, or by condition 2,2,2,4."),
    deterioration: Path | None = _wear("A CSV with the matrix."),
    log: Path | None = _wear("Estimate it from a CSV of asset,period,condition[,repaired]."),
    conditions: int | None = _wear("The count of conditions, new and failed included."),
    signals: str | None = _wear("What agents see of each condition: 0,1,1,2."),
    scale: str | None = _wear("Your conditions from new to failed: good,fair,poor or 9..0."),
    period: str | None = _log("The length of a period, for dates: year, or '6 months'."),
    date_format: str | None = _log("For ambiguous dates: %d/%m/%Y."),
    unknown: str | None = _log("Codes for an unknown condition: 99,X."),
    infer_repairs: bool | None = _log("Take every improvement as a repair.", "--infer-repairs"),
    repair: str | None = _costs("One cost, or one per condition: 2,3,4,8."),
    downtime: float | None = _costs("Per period that an asset is down."),
    travel: float | None = _costs("Per period travelled."),
    discount: float | None = _costs("At least 0 and below 1."),
    objective: str | None = _costs("discounted, or average: the cost per period."),
    column: list[str] | None = typer.Option(None, help=_COLUMN, metavar="ROLE=HEADING"),
    name: str | None = typer.Option(None, help="The instance's name; the file's by default."),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a commented, self-contained instance file from a generator or from your own files."""
    refuse_existing(out, overwrite)
    given = {key: value for key, value in context.params.items() if value not in (None, ())}
    for one, other in _EXCLUSIVE:
        if one in given and other in given:
            raise InputError(f"give either --{one} or --{other}, not both")

    understood = Understood()
    graph, for_log = _among(given, "size", "roads", *_FOR_NETWORK), _among(given, *_FOR_LOG)
    for role, heading in map(_role_and_heading, column or ()):
        options = for_log if log and role not in NETWORK_ROLES else graph
        options.setdefault("columns", {})[role] = heading
    settings = _deterioration(given, for_log, understood) | _settings(given)
    if source in BUILT_IN or Path(source).suffix.lower() in FORMATS:
        instance = load(source)
        _refuse(graph | settings, "a copy of an instance; edit the new file instead")
    else:
        instance, understood.network = _build(source, graph, settings)
        needed = _DEFAULTED if instance.is_average else (*_DEFAULTED, "discount")
        understood.defaults = [key for key in needed if key not in settings]

    instance = instance.replace(name=out.stem if name is None else name)
    evidence = evidence_note(understood.estimate) if understood.estimate else ""
    write_document(document_of(instance), out, evidence=evidence, overwrite=overwrite)
    print_understood(instance, out, understood, as_json)


def _among(given: Options, *keys: str) -> Options:
    return {key: given[key] for key in keys if key in given}


def _refuse(options: Options, what: str) -> None:
    """Refuse any of these options, since they do not apply to `what`."""
    if options:
        flag = next(iter(options)).replace("_", "-").replace("columns", "column")
        raise InputError(f"--{flag} does not apply to {what}")


def _deterioration(given: Options, for_log: Options, understood: Understood) -> Options:
    """The setting of that name, if any option gives it. `understood` learns how it was read."""
    scale, conditions = given.get("scale"), given.get("conditions")
    if "log" in given:
        found = estimate_deterioration(given["log"], conditions=conditions, scale=scale, **for_log)
        understood.estimate, understood.labels = found, found.labels
        return {"deterioration": found.deterioration}
    _refuse(for_log, "an instance without --log")
    if "deterioration" in given:
        matrix, understood.labels = read_matrix(Path(given["deterioration"]), scale)
        return {"deterioration": matrix}
    _refuse(_among(given, "scale"), "an instance without --log or --deterioration")
    if conditions is not None:
        return {"deterioration": generators.stepwise_deterioration(conditions)}
    return {}


def _role_and_heading(text: str) -> tuple[str, str]:
    role, _, heading = text.partition("=")
    if not heading:
        raise InputError(f"--column: must be like asset=bridge, not {text!r}")
    return role.strip().lower(), heading


def _settings(given: Options) -> Options:
    """The options on assets, resources and costs, as the generators take them."""
    settings = _among(given, "seed", "start", "resources", "downtime", "travel", "discount")
    settings |= _among(given, "objective", "assets")
    if re.fullmatch(_COUNT, count := given.get("assets", "all")):
        settings["assets"] = int(count)
    elif count != "all":
        raise InputError(f"--assets: must be a count or all, not {count!r}; --asset takes a node")
    for key, nodes in _among(given, "asset", "resource").items():
        settings[f"{key}s"] = list(nodes)
    for key, text in _among(given, "repair_periods", "repair", "signals").items():
        settings[key] = list(map(as_number, text.split(","))) if "," in text else as_number(text)
    return settings


def _build(source: str, graph: Options, settings: Options) -> tuple[Instance, str]:
    """The instance, and how its network was understood."""
    if source == "sites":
        return _sites(graph, settings)
    if (name := source.replace("_", "-")) in _GENERATORS:
        return _generated(name, graph, settings), f"the generator {source}"
    if not Path(source).suffix and not Path(source).exists():
        known = [*_GENERATORS, "sites"]
        hint = suggestion(source, [*known, *BUILT_IN]) or f"; the generators are {', '.join(known)}"
        raise InputError(f"{source!r} is neither a generator nor a file{hint}")
    _refuse(_among(graph, "size", "roads"), "a network file")
    network = read_network(Path(source), NetworkOptions(**graph))
    return populate(network, **settings), network.reading


def _generated(name: str, graph: Options, settings: Options) -> Instance:
    generator, default = getattr(generators, name.replace("-", "_")), _GENERATORS[name]
    sizes = _sizes(size := graph.pop("size", default))
    if name == "random-geometric" and "reach" in graph:
        settings = settings | {"reach": graph.pop("reach")}
    _refuse(graph, f"the generator {name}")
    if not 0 < len(sizes) <= len(_sizes(default)):
        meaning = "x".join(map(str.upper, inspect.getfullargspec(generator).args))
        raise InputError(f"--size: for {name} it is {meaning}, as in {default}, not {size!r}")
    return generator(*sizes, **settings)


def _sizes(text: str) -> list[int]:
    """The numbers in 6x10, or none if the text has another form."""
    is_valid = re.fullmatch(f"{_COUNT}(x{_COUNT})*", text)
    return list(map(int, text.split("x"))) if is_valid else []


def _sites(graph: Options, settings: Options) -> tuple[Instance, str]:
    size = graph.pop("size", "6x10")
    sizes: list[int] | dict[str, int] = _sizes(size)
    if re.fullmatch(f"([^,]+={_COUNT}(,|$))+", size):
        pairs = [(hub.strip(), int(count)) for hub, count in re.findall(r"([^,]+)=([0-9]+)", size)]
        if len(sizes := dict(pairs)) < len(pairs):
            raise InputError(f"--size: names a site twice: {size!r}")
    if not sizes:
        raise InputError(f"--size: for sites it is like 6x10 or north=6,south=10, not {size!r}")
    if "roads" not in graph:
        _refuse(graph, "sites without --roads")
        return generators.sites(sizes, **settings), "the generator sites"
    roads = read_network(Path(graph.pop("roads")), NetworkOptions(**graph))
    return generators.sites(sizes, roads, **settings), f"sites on roads with {roads.reading}"
