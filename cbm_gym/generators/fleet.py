"""Making an instance of a network, by putting assets on it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.files.attributes import attributed, to_network
from cbm_gym.files.document import AssetReader, listed_assets, listed_resources
from cbm_gym.files.matrices import read_deterioration
from cbm_gym.files.network import Network, NetworkOptions
from cbm_gym.files.scales import Labels
from cbm_gym.files.text import as_number
from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import MAX_CONDITIONS, InstanceError, suggestion
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.atomic import StrPath

if TYPE_CHECKING:
    import networkx


class Settings(TypedDict, total=False):
    """What an instance needs besides its graph. All are optional."""

    assets: int | str | Sequence[Any]  # a count to place at random, "all", or as in a file
    seed: int
    deterioration: ArrayLike | StrPath  # a matrix or a CSV file; four conditions by default
    scale: Labels  # the matrix's labels from new to failed, if it has another order
    repair: float | Sequence[float]  # by default from 2 to 4 with wear, and 8 once failed
    downtime: float  # 10
    travel: float  # 0.5
    discount: float  # 0.99
    repair_periods: int | Sequence[int]  # 1
    resources: int | Sequence[Hashable]  # a count, or starting nodes; 1
    signals: Sequence[int]  # what each condition shows; itself
    objective: str  # "discounted", or "average", which takes no discount
    start: Hashable
    name: str
    description: str


def stepwise_deterioration(conditions: int = 4, rate: float = 0.04) -> NDArray[np.float64]:
    """The matrix of an asset that worsens by one condition with probability `rate` each period."""
    conditions = checks.whole_number(conditions, "conditions", 2)
    if conditions > MAX_CONDITIONS:
        raise InstanceError(f"conditions: the limit is {MAX_CONDITIONS:,}, not {conditions:,}")
    if not 0 <= checks.number(rate, "rate") <= 1:
        raise InstanceError(f"rate: must be a probability, not {rate:g}")
    matrix = (1 - rate) * np.eye(conditions) + rate * np.eye(conditions, k=1)
    matrix[-1, -1] = 1
    return matrix


def populate(network: Network, **settings: Unpack[Settings]) -> Instance:
    """Put assets on a network, by default on every node."""
    for key in settings.keys() - Settings.__annotations__.keys():
        raise InstanceError(f"unknown setting {key!r}{suggestion(key, Settings.__annotations__)}")
    given = settings.get("deterioration", stepwise_deterioration())
    matrix = read_deterioration(given, scale=settings.get("scale"))
    wear = np.linspace(2, 4, len(matrix) - 1).round(2).tolist()
    usual = {"repair": [*wear, 8], "downtime": 10, "repair_periods": 1, "signals": None}
    shared = {"deterioration": matrix} | {key: settings.get(key, usual[key]) for key in usual}
    defaults = {key: (value, key) for key, value in shared.items()}
    listed = _assets(network, settings.get("assets", "all"), settings.get("seed", 0))
    start, travel = settings.get("start"), settings.get("travel", 0.5)
    resources: Any = settings.get("resources", 1)
    if checks.is_list(resources):
        resources = [str(node) for node in checks.items(resources, "resources")]
    objective = settings.get("objective", "discounted")
    name, description = settings.get("name"), settings.get("description")
    return Instance(
        assets=AssetReader(network, defaults).assets(listed_assets(listed, network)),
        edges=network.edges,
        travel=0 if travel is None and not network.edges else as_number(travel),
        discount=as_number(settings.get("discount", None if objective == "average" else 0.99)),
        objective=objective,
        start=None if start is None else network.name_of(str(start), "start"),
        name="" if name is None else name,
        description="" if description is None else description,
        positions=network.positions,
        resources=listed_resources(resources, network),
    )


def from_networkx(
    graph: "networkx.Graph[Any]",
    *,
    length: str | None = None,
    speed: float | None = None,
    degrees: bool | None = None,
    largest_part: bool = False,
    columns: Mapping[str, str] | None = None,
    **settings: Unpack[Settings],
) -> Instance:
    """An instance on any kind of networkx graph. A node's name is `str(node)`.

    A trip takes as many periods as the edge attribute `periods` says, or one. With a `speed` it
    takes max(1, round(length / speed)), where `length` names an edge attribute or else is the
    distance between the nodes. Their attributes `pos`, or `x` and `y`, or `longitude` and
    `latitude` give that distance and the positions. `degrees` says whether they are in degrees,
    where their names or the graph's `crs` do not. `largest_part` cuts a graph that is not connected
    to its largest part. `columns` names other attributes, as {"x": "east", "y": "north"}. The
    settings are those of the generators.
    """
    converted = attributed(graph)
    options = NetworkOptions(length, speed, None, degrees, largest_part, columns or {})
    with checks.within("graph"):
        network = to_network(converted, options)
    settings.setdefault("name", str(graph.name))
    return populate(network, **settings)


def _assets(network: Network, assets: Any, seed: int) -> Any:
    """The `assets` key of an instance file."""
    if isinstance(assets, str):
        return assets
    if isinstance(assets, int | np.integer):
        if checks.whole_number(assets, "assets", 1) > len(network.nodes):
            raise InstanceError(f"assets: {assets:,} do not fit on {len(network.nodes):,} nodes")
        chosen = np.argsort(random_numbers(seed, len(network.nodes)))[:assets]
        return [network.nodes[node] for node in np.sort(chosen)]

    def entry(item: Any) -> Any:
        if isinstance(item, Asset):
            return vars(item)
        if not isinstance(item, Mapping):
            return network.name_of(str(item), "assets")
        return {**item, "node": entry(item["node"])} if "node" in item else item

    return [entry(item) for item in checks.items(assets, "assets")]


def random_numbers(seed: int, count: int, *, stream: int = 0) -> NDArray[np.float64]:
    """Uniform numbers from the raw bits of PCG64, which NumPy keeps the same in every release."""
    checks.whole_number(seed, "seed", 0)
    return (np.random.PCG64([int(seed), stream]).random_raw(count) >> 11) / 2**53
