"""A cost, or the difference of two, by simulating batches of episodes until a goal is met."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cbm_gym.model.stand_ins import horizon
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.solution import Solution
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring import estimation
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.estimation import Goal, Plan, SampleMean, WindowPlan, plan_for
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.player import Player
from cbm_solvers.scoring.policies import warn

_MORE_FOR_REGRET = 4  # times the first episodes: small, frequent losses can hide a large, rare one
_FEWEST_BATCHES = 32  # where only those are independent
_ENTRIES_PER_BATCH = 2**19
_EPISODES_PER_BATCH = 16, 2**14  # the fewest and the most
_EPISODES_FROM_FAILURE = 16
_AVOIDABLE = 0.01  # of a trap's cost, at least: or else the optimum gives up too

Show = Callable[[float], None]  # hears the share of a batch that is done
Sample = tuple[Floats, Floats]  # one row per episode: the outcomes of `SampleMean`, and controls
Sampler = Callable[[Simulator, range, Show], Sample]


def simulate_cost(
    player: Player, goal: Goal, regrets: Regrets | None, *, by_regret: bool
) -> SampleMean:
    """The means of the cost, of the same again, and of each `Sum`. `regrets` hears every period.

    By regret, an episode counts as v*(start) + Σ λ^t (Q* − v*), whose mean is the cost.
    """
    optimum = regrets.solution.cost if regrets and by_regret else None

    def sample(simulator: Simulator, episodes: range, show: Show) -> Sample:
        if regrets:
            regrets.begin(episodes)
        played = simulator.play(player, episodes, regrets.observe if regrets else None, show)
        costs, controls = played.costs, played.controls
        if optimum is not None:
            costs = optimum + played.observed
            controls = np.column_stack([controls, played.costs - costs])
        return np.column_stack([costs, costs, played.sums]), controls

    return estimate(sample, [player], goal, optimum)


def simulate_difference(first: Player, second: Player, goal: Goal) -> SampleMean:
    """The means of the first's cost less the second's, and of the second's."""

    def sample(simulator: Simulator, episodes: range, show: Show) -> Sample:
        one = simulator.play(first, episodes, report=lambda share: show(share / 2))
        two = simulator.play(second, episodes, report=lambda share: show((1 + share) / 2))
        outcomes = np.column_stack([one.costs - two.costs, two.costs])
        return outcomes, np.column_stack([one.controls, two.controls])

    return estimate(sample, [first, second], goal)


def estimate(
    sample: Sampler, players: list[Player], goal: Goal, optimum: float | None = None
) -> SampleMean:
    """Draw episodes until the goal is met. With an `optimum`, the excess over it is wanted too."""
    run = partial(_run, sample, players, goal, optimum)
    return plan_for(players[0].instance).settle(run, goal.precision)


def _run(
    sample: Sampler, players: list[Player], goal: Goal, optimum: float | None, plan: Plan
) -> SampleMean:
    """`estimate`, with one length of episodes.

    A player that draws random numbers may draw once for a whole batch, as ε-greedy code does. Only
    batches are then independent, so there must be many, and the noise is measured between them.
    """
    instance = plan.instance
    simulator = Simulator(instance, goal.seed, plan)
    fitting = _ENTRIES_PER_BATCH // (len(instance.assets) + instance.num_actions)
    batch = int(np.clip(fitting, *_EPISODES_PER_BATCH))
    first = plan.first_episodes * (1 if optimum is None else _MORE_FOR_REGRET)
    if limits := [player.batch for player in players if simulator.draws_random_numbers(player)]:
        batch = min(*limits, (goal.episodes or estimation.MOST_EPISODES) // _FEWEST_BATCHES) or 1
        first = max(first, _FEWEST_BATCHES * batch)
    drawn: list[Sample] = []
    episodes, wanted, shown = range(0), goal.episodes or first, 0.0
    is_last = bool(goal.episodes)  # whether `wanted` is likely to be all

    def show(share: float) -> None:
        nonlocal shown
        shown = max(shown, episodes.start + share * len(episodes))  # a replay adds nothing
        report(shown / wanted if is_last else 0, f"{wanted:,} episodes")

    with progress_bar("simulating", goal.progress) as report:
        while True:
            while episodes.stop < wanted:
                episodes = range(episodes.stop, min(episodes.stop + batch, wanted))
                drawn.append(sample(simulator, episodes, show))
            outcomes, controls = (np.concatenate(part) for part in zip(*drawn, strict=True))
            sizes = [len(part) for part, _ in drawn] if limits else None
            found = estimation.controlled_mean(outcomes, controls, sizes)
            if estimation.is_noiseless(np.ptp(outcomes[:, 0]) / math.sqrt(wanted), found):
                found = found._replace(events=0)  # something rare may not have happened yet
                wanted = plan.episodes_without_noise
            else:
                wanted = estimation.episodes_needed(found, goal.precision, optimum)
            if goal.episodes or wanted <= found.episodes:
                return found
            is_last = wanted < estimation.MOST_GROWTH * found.episodes


def warn_of_a_trap(player: Player, seed: int, found: SampleMean, solution: Solution | None) -> None:
    """Say so if the player does not recover from a fleet that is all failed.

    Such a trap may be met too rarely to show in a sample, and yet cost much. `solution` is the one
    by whose regrets the cost was `found`, if any.
    """
    instance, plan = player.instance, plan_for(player.instance)
    trap_cost = plan.trap_cost(found, by_regret=solution is not None)
    if player.record or trap_cost == math.inf:  # a recording cannot start elsewhere
        return
    failed = [dataclasses.replace(asset, condition=asset.failed) for asset in instance.assets]
    per_period = WindowPlan(instance, math.ceil(plan.horizons_to_recover * horizon(instance)))
    simulator = Simulator(instance.replace(assets=failed), seed, per_period)
    observer = Regrets(solution, listing=False).observe if solution else None
    try:
        played = simulator.play(player, range(_EPISODES_FROM_FAILURE), observer)
    except Exception:  # a policy need only answer in the states that it meets
        return
    cost = played.costs.mean()
    avoidable = solution is None or played.observed.mean() > _AVOIDABLE * cost
    if avoidable and cost - played.costs.std() > trap_cost:
        warn(
            f"once all assets are failed, the policy goes on to cost {cost:.3g} a period. It may "
            f"get there too rarely to show in {found.episodes:,} episodes, {plan.trap_advice}"
        )
