"""What the graph network knows about an instance. None of it is a weight."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cbm_gym import Asset, Instance
from cbm_gym.model.kinds import asset_kind, groups
from cbm_gym.model.lifetime import failure_outlook
from cbm_gym.process.actions import destinations
from cbm_gym.runtime.arrays import Floats

_OUTLOOKS = (0.7, 0.95, 0.99)
FEATURES = 10 + len(_OUTLOOKS)


class Inputs(nn.Module):
    """Tables as buffers that are left out of the `state_dict`.

    Assets that are alike share their rows of `features`, one row per condition.
    """

    features: Tensor  # [rows, FEATURES]
    first_row: Tensor  # [assets]
    distances: Tensor  # [nodes, assets]
    steps: Tensor  # every distance that occurs
    destinations: Tensor  # [nodes, actions]; an action that is not allowed stays put

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        assets, graph = instance.assets, instance.graph
        unit = float(np.mean([asset.downtime + asset.repair[-1] for asset in assets])) or 1.0
        first_row = np.zeros(len(assets), np.int64)
        features: list[Floats] = []
        for alike in groups(assets, asset_kind):
            first_row[alike] = len(features)
            features.extend(_features(assets[alike[0]], instance, unit))
        distances = graph.distances(np.arange(len(assets))).T.astype(np.int64, order="C")
        tables: dict[str, NDArray[np.generic]] = {
            "features": np.array(features, np.float32),
            "first_row": first_row,
            "distances": distances,
            "steps": np.arange(distances.max() + 1, dtype=np.float32),
            "destinations": destinations(instance, np.arange(len(graph.nodes))),
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)


def _features(asset: Asset, instance: Instance, unit: float) -> Floats:
    wear = np.arange(asset.failed + 1) / asset.failed
    outlook = failure_outlook(asset.deterioration, _OUTLOOKS)
    columns = np.broadcast_arrays(
        2 * wear - 1,
        wear == 0,
        wear == 1,
        outlook[0, 1],
        np.sqrt(1 - asset.deterioration.diagonal()),
        np.log1p(np.divide(asset.repair, unit)),
        math.log1p(asset.repair[-1] / unit),
        math.log1p(asset.downtime / unit),
        math.log1p(instance.travel / unit),
        math.log10(1 - instance.discount) / 4 + 0.5,
    )
    return np.column_stack([*columns, 2 * outlook - 1])
