"""When a run says what it will give, and for how many nodes. `forecast` works out the figures."""

import math

from flwr_mvu.accounting.spend import CLIENT, TRAINING
from flwr_mvu.aggregation.forecast import (
    advice_on_rounds,
    forecast,
    log_guarantee,
    passes_within_budget,
)
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.readiness import NotReady
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan


class Announcer:
    """Logs each share's guarantee before its first sum, and judges a run before it trains.

    The devices that are online may be a small part of all. So a run on devices is taken to have as
    many as its plan needs, until the second round shows who else comes.
    """

    def __init__(self, journal: Journal, *, allows_noisy: bool) -> None:
        self._spending = journal.spending
        self._registry = journal.registry
        self._allows_noisy = allows_noisy
        self._announced_shares: set[str] = set()
        self._has_advised = False
        # The first round of training on devices, until the second has come.
        self._first_connected: set[int] = set()
        self._first_sample = 0

    def announce(
        self,
        link: Link,
        plan: Plan,
        dimension: int,
        rounds: int | None,
        connected: list[int],
        nodes: list[int],
    ) -> None:
        """Speak if the sum for these `nodes` is its share's first.

        Raises
        ------
        NotReady
            If real ledgers would pay for training that is too noisy to learn.
        """
        if plan.share in self._announced_shares:
            return
        log_guarantee(plan, plan.mechanism.cost(dimension), self._spending.delta)
        if plan.share == TRAINING:
            population = self._registry.count_not_refusing(connected)
            if may_grow(link, plan):
                population = max(population, _planned_nodes(plan, dimension, rounds, len(nodes)))
                self._first_connected = set(connected)
                self._first_sample = len(nodes)
            self._advise(plan, dimension, rounds, population, len(nodes))
            self._check_noise(plan, dimension, rounds, population, nodes)
        self._announced_shares.add(plan.share)

    def advise_again(
        self, plan: Plan, dimension: int, rounds: int | None, connected: list[int]
    ) -> None:
        """Judge the rounds anew, by how many of the first round's devices are in the second."""
        sampled = self._first_sample
        if plan.share != TRAINING or not sampled:
            return
        self._first_sample = 0
        seen_twice = len(self._first_connected.intersection(connected))
        population = self._registry.count_not_refusing(connected)
        if seen_twice < len(connected):
            estimate = len(self._first_connected) * len(connected) // max(seen_twice, 1)
            population = max(estimate, _planned_nodes(plan, dimension, rounds, sampled))
        population = max(population, 1)  # It may have shrunk below the first round's sample.
        self._advise(plan, dimension, rounds, population, min(sampled, population))

    def _advise(
        self, plan: Plan, dimension: int, rounds: int | None, population: int, sampled: int
    ) -> None:
        passes = passes_within_budget(plan, dimension)
        if self._has_advised or not (passes and rounds):
            return
        advice = advice_on_rounds(plan, passes, population, sampled, rounds)
        if advice:
            logger.warning("flwr-mvu: %s", advice)
            self._has_advised = True

    def _check_noise(
        self, plan: Plan, dimension: int, rounds: int | None, population: int, nodes: list[int]
    ) -> None:
        """Warn of a run that is too noisy to learn, or stop it if real ledgers would pay."""
        profiles = [self._registry.profile(node) for node in nodes]
        is_new = not self._spending.counts.passes()
        reports_left = None
        if is_new and all(type(profile.get("left")) is int for profile in profiles):
            reports_left = max(profile["left"] for profile in profiles)
        noise = forecast(
            plan,
            dimension,
            connected=population,
            sampled=len(nodes),
            rounds=rounds,
            reports_left=reports_left,
        )
        if noise.learns:
            return
        ledgers_would_pay = any(
            profile["ledger"] and not profile.get("allows_noisy") for profile in profiles
        )
        if ledgers_would_pay and is_new and not self._allows_noisy:
            raise NotReady(
                "flwr-mvu: nothing was trained, as the nodes' ledgers would pay for a run that "
                f"cannot work. {noise.verdict()} To spend all the same, as on toy data, set "
                "mvu-allow-noisy = true in the run config."
            )
        logger.warning("flwr-mvu: %s", noise.verdict())


def may_grow(link: Link, plan: Plan) -> bool:
    """Return whether a run's nodes may be devices, of which only some are online at a time."""
    return plan.unit == CLIENT and not link.is_fixed


def _planned_nodes(plan: Plan, dimension: int, rounds: int | None, sampled: int) -> int:
    """Return how many nodes the run counts on, to fill its rounds within their budgets."""
    passes = passes_within_budget(plan, dimension)
    return math.ceil(sampled * rounds / passes) if passes and rounds else 0
