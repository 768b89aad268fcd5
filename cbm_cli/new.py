"""`cbm new`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cbm_cli.options import Json, Overwrite
from cbm_cli.understood import Understood, evidence_note, print_understood
from cbm_gym import (
    BUILT_IN,
    InputError,
    Instance,
    estimate_deterioration,
    generators,
    load,
    to_dict,
)
from cbm_gym.files.matrices import read_matrix
from cbm_gym.files.network import NetworkOptions
from cbm_gym.files.network_files import read_network
from cbm_gym.files.syntax import FORMATS
from cbm_gym.files.text import as_number
from cbm_gym.files.writing import write_document
from cbm_gym.generators.fleet import populate
from cbm_gym.model.errors import suggestion
from cbm_gym.runtime.atomic import refuse_existing

# Each generator with the meaning of its --size and the default.
_GENERATORS: dict[str, tuple[Callable[..., Instance], str, str]] = {
    "banana-tree": (generators.banana_tree, "BUNCHESxLEAVESxSTEM", "2x2x2"),
    "path": (generators.path, "NODES", "5"),
    "cycle": (generators.cycle, "NODES", "5"),
    "star": (generators.star, "LEAVES", "4"),
    "grid": (generators.grid, "ROWSxCOLUMNS", "3x3"),
    "complete": (generators.complete, "NODES", "4"),
    "random-geometric": (generators.random_geometric, "NODES", "8"),
}
_DEFAULTED = ("deterioration", "repair", "downtime", "travel", "discount")


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **more)


def new(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help=f"A generator ({', '.join(_GENERATORS)}, sites), a network file (GraphML, GML, "
            "or a CSV of edges, coordinates or travel times), or an instance to copy.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(help="The file to write: .yaml, .toml or (without comments) .json.")
    ],
    size: Annotated[
        str | None,
        _option("Graph", "A generator's size: 6, 5x5, or for sites 10x14 or north=10,south=14."),
    ] = None,
    roads: Annotated[
        Path | None, _option("Graph", "For sites: a network file with the hubs.")
    ] = None,
    length: Annotated[
        str | None, _option("Graph", "The attribute or column with each edge's length.")
    ] = None,
    speed: Annotated[float | None, _option("Graph", "The length travelled in one period.")] = None,
    reach: Annotated[
        float | None, _option("Graph", "Join points that are at most this far apart.")
    ] = None,
    degrees: Annotated[
        bool | None,
        _option("Graph", "Whether coordinates are longitude and latitude.", "--degrees/--planar"),
    ] = None,
    largest_part: Annotated[
        bool | None, _option("Graph", "Keep only the largest connected part.", "--largest-part")
    ] = None,
    assets: Annotated[
        str | None, _option("Assets", "How many to place at random, or all.", metavar="COUNT")
    ] = None,
    asset: Annotated[
        list[str] | None,
        _option("Assets", "A node with an asset; repeat for more.", metavar="NODE"),
    ] = None,
    seed: Annotated[
        int | None, _option("Assets", "For all that is random; 0 by default.", min=0)
    ] = None,
    resources: Annotated[
        int | None, _option("Resources", "How many there are; 1 by default.", metavar="COUNT")
    ] = None,
    resource: Annotated[
        list[str] | None,
        _option("Resources", "A node with a resource; repeat for more.", metavar="NODE"),
    ] = None,
    start: Annotated[str | None, _option("Resources", "Where all start.", metavar="NODE")] = None,
    repair_periods: Annotated[
        str | None,
        _option("Resources", "How long a repair lasts: one number, or one per condition: 2,2,2,4."),
    ] = None,
    deterioration: Annotated[
        Path | None, _option("Deterioration", "A CSV with the matrix.")
    ] = None,
    log: Annotated[
        Path | None,
        _option(
            "Deterioration",
            "Estimate it from a CSV of asset,period,condition and perhaps repaired.",
        ),
    ] = None,
    conditions: Annotated[
        int | None, _option("Deterioration", "The count of conditions, new and failed included.")
    ] = None,
    signals: Annotated[
        str | None, _option("Deterioration", "What agents see of each condition: 0,1,1,2.")
    ] = None,
    scale: Annotated[
        str | None,
        _option("Deterioration", "Your conditions from new to failed: good,fair,poor or 9..0."),
    ] = None,
    period: Annotated[
        str | None, _option("Log", "The length of a period, for dates: year, or '6 months'.")
    ] = None,
    date_format: Annotated[str | None, _option("Log", "For ambiguous dates: %d/%m/%Y.")] = None,
    column: Annotated[
        list[str] | None,
        _option("Log", "Your heading for a column, as in asset=bridge; repeat for more."),
    ] = None,
    unknown: Annotated[str | None, _option("Log", "Codes for an unknown condition: 99,X.")] = None,
    infer_repairs: Annotated[
        bool | None, _option("Log", "Take every improvement as a repair.", "--infer-repairs")
    ] = None,
    repair: Annotated[
        str | None, _option("Costs", "One cost, or one per condition: 2,3,4,8.")
    ] = None,
    downtime: Annotated[float | None, _option("Costs", "Per period that an asset is down.")] = None,
    travel: Annotated[float | None, _option("Costs", "Per period travelled.")] = None,
    discount: Annotated[float | None, _option("Costs", "At least 0 and below 1.")] = None,
    objective: Annotated[
        str | None, _option("Costs", "discounted, or average: the cost per period.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The instance's name; the file's by default.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a commented, self-contained instance file from a generator or from your own files."""
    refuse_existing(out, overwrite)
    _at_most_one(assets=assets, asset=asset)
    _at_most_one(resources=resources, resource=resource)
    _at_most_one(start=start, resource=resource)
    _at_most_one(deterioration=deterioration, log=log)
    _at_most_one(deterioration=deterioration, conditions=conditions)
    understood = Understood()
    of_log = _given(
        period=period,
        date_format=date_format,
        column=column,
        unknown=unknown,
        infer_repairs=infer_repairs,
    )
    matrix: Any
    if log:
        columns = dict(map(_heading, of_log.pop("column", ())))
        understood.estimate = estimate = estimate_deterioration(
            log, conditions=conditions, scale=scale, columns=columns, **of_log
        )
        matrix, understood.labels = estimate.deterioration, estimate.labels
    elif deterioration:
        _refuse_others(of_log, (), "a matrix; it is for --log")
        matrix, understood.labels = read_matrix(deterioration, scale)
    else:
        _refuse_others(of_log | _given(scale=scale), (), "an instance without --log")
        matrix = None if conditions is None else generators.stepwise_deterioration(conditions)
    settings = _given(
        assets=asset or _asset_count(assets),
        seed=seed,
        start=start,
        resources=resource or resources,
        repair_periods=_by_condition(repair_periods),
        deterioration=matrix,
        repair=_by_condition(repair),
        downtime=downtime,
        travel=travel,
        discount=discount,
        objective=objective,
        signals=_by_condition(signals),
    )
    graph = _given(size=size, roads=roads, length=length, speed=speed, reach=reach)
    graph |= _given(degrees=degrees, largest_part=largest_part)
    if source in BUILT_IN or Path(source).suffix.lower() in FORMATS:
        _refuse_others(graph | settings, (), "a copy of an instance; edit the new file instead")
        instance = load(source)
    else:
        instance, understood.network = _build(source, graph, settings)
        given = settings | ({"discount": 1} if instance.is_average else {})
        understood.defaults = [key for key in _DEFAULTED if key not in given]
    instance = instance.replace(name=out.stem if name is None else name)
    notes = {"deterioration": evidence_note(estimate)} if log else {}
    write_document(to_dict(instance), out, notes=notes, overwrite=overwrite)
    print_understood(instance, out, understood, as_json)


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _at_most_one(**options: Any) -> None:
    if len(_given(**options)) > 1:
        raise InputError(f"give either --{' or --'.join(options)}, not both")


def _refuse_others(options: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for key in options:
        if key not in allowed:
            raise InputError(f"--{key.replace('_', '-')} does not apply to {what}")


def _heading(text: str) -> tuple[str, str]:
    key, _, heading = text.partition("=")
    if not heading:
        raise InputError(f"--column: must be like asset=bridge, not {text!r}")
    return key.strip(), heading


def _asset_count(text: str | None) -> int | str | None:
    if text is None or text == "all":
        return text
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InputError(f"--assets: must be a count or all, not {text!r}; --asset takes a node")
    return int(text)


def _by_condition(text: str | None) -> Any:
    if text is None:
        return None
    return [as_number(part) for part in text.split(",")] if "," in text else as_number(text)


def _build(source: str, graph: dict[str, Any], settings: dict[str, Any]) -> tuple[Instance, str]:
    """The instance, and how its network was understood."""
    if source == "sites":
        return _sites(graph, settings)
    if source.replace("_", "-") in _GENERATORS:
        generator, meaning, default = _GENERATORS[source.replace("_", "-")]
        takes = ("size", "reach") if generator is generators.random_geometric else ("size",)
        _refuse_others(graph, takes, f"the generator {source}")
        size = graph.pop("size", default)
        if not re.fullmatch(rf"[0-9]{{1,9}}(x[0-9]{{1,9}}){{0,{meaning.count('x')}}}", size):
            raise InputError(
                f"--size: for {source} it is {meaning}, such as {default}, not {size!r}"
            )
        return generator(*map(int, size.split("x")), **graph, **settings), f"the generator {source}"
    if not Path(source).suffix and not Path(source).exists():
        hint = suggestion(source, [*_GENERATORS, "sites", *BUILT_IN])
        raise InputError(
            f"{source!r} is neither a generator nor a file"
            + (hint or f"; the generators are {', '.join(_GENERATORS)}, sites")
        )
    _refuse_others(graph, tuple(graph.keys() - {"size", "roads"}), "a network file")
    network = read_network(Path(source), NetworkOptions(**graph))
    return populate(network, **settings), network.reading


def _sites(graph: dict[str, Any], settings: dict[str, Any]) -> tuple[Instance, str]:
    size, path = graph.pop("size", "6x10"), graph.pop("roads", None)
    sizes: Any
    if re.fullmatch(r"[0-9]{1,9}(x[0-9]{1,9})*", size):
        sizes = list(map(int, size.split("x")))
    elif re.fullmatch(r"([^,]+=[0-9]{1,9}(,|$))+", size):
        pairs = [(hub.strip(), int(n)) for hub, n in re.findall(r"([^,]+)=([0-9]+)", size)]
        if len(sizes := dict(pairs)) < len(pairs):
            raise InputError(f"--size: names a site twice: {size!r}")
    else:
        raise InputError(f"--size: for sites it is like 6x10 or north=6,south=10, not {size!r}")
    if path is None:
        _refuse_others(graph, (), "sites without --roads")
        return generators.sites(sizes, **settings), "the generator sites"
    roads = read_network(path, NetworkOptions(**graph))
    return generators.sites(sizes, roads, **settings), f"sites on roads with {roads.reading}"
