"""Discounted and average cost: all in which their iterations and proofs differ.

Let `low` and `high` be the least and the greatest entry of Tv − v, for any table v. They bound what
is unknown, which `midpoint` and `half_width` give as an interval.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from cbm_gym import Instance


class Criterion(ABC):
    """How the costs of all periods make one number."""

    discount: float
    damping: float  # the share of the old table that is kept after a backup
    patience: int  # backups without progress, after which an iteration has stalled
    needs_long_run: bool  # whether a cost rests on where a chain ends up, however late

    @abstractmethod
    def total(self, per_period: float) -> float:
        """What so much in every period comes to."""

    @abstractmethod
    def anchor(self, offset: float, at_start: float) -> float:
        """What to add to Tv, whose start has the value `at_start`, given a proof's `offset`."""

    @abstractmethod
    def gain(self, cost: float) -> float:
        """What the values of an optimum `cost` take off every period."""

    def midpoint(self, low: float, high: float) -> float:
        return self.total(self.discount * (low + high) / 2)

    def half_width(self, low: float, high: float) -> float:
        return self.total(self.discount * (high - low) / 2)


@dataclass
class Discounted(Criterion):
    """MacQueen's bounds hold in every state: Tv + λ/(1−λ)·low ≤ v* ≤ Tv + λ/(1−λ)·high."""

    discount: float
    damping, patience, needs_long_run = 0.0, 300, False

    def total(self, per_period: float) -> float:
        return per_period / (1 - self.discount)

    def anchor(self, offset: float, at_start: float) -> float:
        return offset

    def gain(self, cost: float) -> float:
        return 0.0


class Average(Criterion):
    """The cost per period lies between `low` and `high`. Values are relative; the start's is it.

    Backups go half of their way, or a periodic chain would never settle. And as no discount makes
    sure of progress, it may take long to come.
    """

    discount, damping, patience, needs_long_run = 1.0, 0.5, 10_000, True

    def total(self, per_period: float) -> float:
        return per_period

    def anchor(self, offset: float, at_start: float) -> float:
        return offset - at_start

    def gain(self, cost: float) -> float:
        return cost


def criterion_of(instance: Instance) -> Criterion:
    """The one that its `objective` names."""
    return Average() if instance.is_average else Discounted(instance.discount)
