"""Seeded scores and comparisons, which users have published, come out as they did."""

from released import behaviour
from released.pins import assert_holds, each


@each("scores")
def test_scores(name, then):
    assert_holds(behaviour.scored(name), then)
