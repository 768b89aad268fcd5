"""One asset: how it deteriorates, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError


@dataclass(frozen=True, init=False, eq=False)
class Asset:
    """An asset on `node`, which starts in `condition`.

    `deterioration[x][y]` is the probability of going from condition x to y in one period, where
    0 is new and the last condition is failed. `repair` is one cost or one per condition.
    `downtime` is the cost of a period spent failed or under repair. `repair_periods` is how
    long a repair lasts: one number, or one per condition in which it starts. With `signals`, agents
    see `signals[x]` in place of the condition x.
    """

    node: str
    deterioration: NDArray[np.float64] = field(repr=False)
    repair: tuple[float, ...]
    downtime: float
    condition: int
    repair_periods: int | tuple[int, ...]
    signals: tuple[int, ...] | None

    def __init__(
        self,
        node: str | int,
        deterioration: ArrayLike,
        repair: float | Sequence[float],
        downtime: float,
        condition: int = 0,
        repair_periods: int | Sequence[int] = 1,
        signals: Sequence[int] | None = None,
    ) -> None:
        node = checks.node_name(node, "node")
        where = f"asset {node!r}"
        matrix = checks.stochastic_matrix(deterioration, f"{where}: deterioration")
        condition = checks.whole_number(condition, f"{where}: condition", 0)
        if condition >= (size := len(matrix)):
            raise InstanceError(
                f"{where}: condition: must be from 0 to {size - 1}, not {condition}"
            )
        vars(self).update(
            node=node,
            deterioration=matrix,
            repair=checks.repair_costs(repair, size, f"{where}: repair"),
            downtime=checks.cost(downtime, f"{where}: downtime"),
            condition=condition,
            repair_periods=checks.repair_periods(repair_periods, size, f"{where}: repair_periods"),
            signals=checks.signals(signals, size, f"{where}: signals"),
        )
        if len(set(zip(self.shows, self.durations, strict=True))) > len(set(self.shows)):
            raise InstanceError(
                f"{where}: repair_periods: must be the same for conditions that share a signal, "
                "or a repair's length would give the condition away"
            )

    @property
    def failed(self) -> int:
        """The last condition, Δ."""
        return len(self.repair) - 1

    @property
    def durations(self) -> tuple[int, ...]:
        """`repair_periods`, always as one number per condition."""
        periods = self.repair_periods
        return periods if isinstance(periods, tuple) else (periods,) * len(self.repair)

    @property
    def shows(self) -> tuple[int, ...]:
        """`signals`, or else the conditions themselves."""
        return self.signals or tuple(range(len(self.repair)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Asset) and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash(self._arguments())

    def __reduce__(self) -> tuple[Any, ...]:
        return Asset, self._arguments()

    def _arguments(self) -> tuple[Any, ...]:
        """With the matrix's memory, which unlike the array is still checked when unpickled."""
        values = vars(self) | {"deterioration": self.deterioration.base}
        return tuple(values[item.name] for item in fields(self))
