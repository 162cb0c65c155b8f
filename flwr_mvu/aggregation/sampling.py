"""Drawing the nodes of a new sum, among those that are ready and have budget left.

The server sees who reports, so this sampling earns no amplification of privacy.
"""

from collections.abc import Callable
from dataclasses import dataclass

from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.forecast import forecast, log_guarantee
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.readiness import Interrupted, NotReady, Readiness
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS
from flwr_mvu.plans.plan import Plan


@dataclass(frozen=True)
class NodeSampling:
    """How a strategy wants the nodes of a sum chosen. By default all take part."""

    count_among: Callable[[int], int] = lambda connected: connected
    """From the number of connected nodes to the number that is drawn."""
    minimum: int = 1
    """With fewer nodes than this there is no sum."""
    select: Callable[[list[int]], list[int]] = list
    """From the drawn nodes to those that are asked. A strategy's subclass may choose its own."""
    hand_over: Callable[[int, int], None] = lambda old, new: None
    """Gives what the strategy has drafted for a node's old id to its new one."""


EVERY_NODE = NodeSampling()


class NodeSampler:
    """Draws the nodes of each sum. Before a share's first, it says what the run will give.

    Attributes
    ----------
    rounds : int or None
        The rounds of training in the whole run, if that is known.
    drew_all : bool
        Whether the last draw took every node that could be asked.
    """

    def __init__(self, journal: Journal, readiness: Readiness, *, allows_noisy: bool) -> None:
        self.rounds: int | None = None
        self.drew_all = False
        self._spending = journal.spending
        self._registry = journal.registry
        self._readiness = readiness
        self._allows_noisy = allows_noisy
        self._announced_shares: set[str] = set()

    def draw(
        self,
        link: Link,
        message_type: str,
        plan: Plan,
        dimension: int,
        sampling: NodeSampling,
        *,
        connected: list[int],
        ready: list[int],
    ) -> list[int]:
        """Return the nodes for a sum of the share of `plan`, or none if too few have budget left.

        Raises
        ------
        NotReady
            If the run must not begin.
        Interrupted
            If too few nodes can answer just now.
        """
        registry = self._registry
        count = sampling.count_among(len(connected))
        names = dict.fromkeys(map(registry.name, connected))
        affordable = self._spending.affordable(plan.share, names)
        eligible = [node for node in ready if registry.name(node) in affordable]

        # Nodes that are left out for a fault of their own do not end the run for the others.
        left_out = len(self._spending.unprotected) + len(connected) - len(ready)
        minimum = max(sampling.minimum - left_out, 1)
        if len(eligible) < minimum:
            logger.warning(
                "flwr-mvu: %d of %d connected nodes have budget left, and the %s needs %d.",
                len(eligible),
                len(connected),
                plan.share,
                minimum,
            )
            return []
        count = max(count, minimum)
        if plan.is_secure:
            eligible = registry.members_among(eligible, takes_chances=plan.share == TRAINING)
            count = self._member_count(plan, count, len(eligible))

        nodes = self._readiness.draw(
            link, message_type, plan.share, eligible, count=count, minimum=minimum
        )
        self.drew_all = len(nodes) == self._count_not_refusing(eligible)
        if nodes and plan.share not in self._announced_shares:
            log_guarantee(plan, plan.mechanism.cost(dimension), self._spending.delta)
            if plan.share == TRAINING:
                self._check_noise(plan, dimension, connected, nodes)
            self._announced_shares.add(plan.share)
        return nodes

    def _member_count(self, plan: Plan, wanted: int, eligible: int) -> int:
        """Return the size of a secure sum, which needs more members than may collude."""
        if wanted > MAX_MEMBERS:
            log_once(f"A secure sum has at most {MAX_MEMBERS:,} members, drawn by lot.")
        count = max(wanted, plan.secure_sum.colluders + 1)
        count = min(count, MAX_MEMBERS, eligible)
        try:
            plan.secure_sum.among(count)
        except ValueError as error:
            raise Interrupted(f"flwr-mvu: {error} {self._registry.causes()}".strip()) from None
        return count

    def _check_noise(
        self, plan: Plan, dimension: int, connected: list[int], nodes: list[int]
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
            connected=self._count_not_refusing(connected),
            sampled=len(nodes),
            rounds=self.rounds,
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

    def _count_not_refusing(self, nodes: list[int]) -> int:
        return sum(node not in self._registry.refusing for node in nodes)
