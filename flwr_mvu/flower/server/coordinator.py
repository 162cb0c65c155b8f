"""The server's side of a private round, whichever of Flower's two APIs drives it."""

import math
import random
import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.budget import DEFAULT_DELTA, affords, capacity
from flwr_mvu.accounting.renyi import ORDERS, to_epsilon
from flwr_mvu.accounting.roster import Roster
from flwr_mvu.accounting.spend import CLIENT, passes
from flwr_mvu.flower import records
from flwr_mvu.flower.layout import Arrays, Layout, left_out, running_statistics
from flwr_mvu.flower.log import logger, warn_once
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.base import Average
from flwr_mvu.mechanisms.steps.payload import PayloadError

Node = TypeVar("Node", int, str)
_SILO_HINT = " A few nodes with much data each suit example-level privacy (add-remove adjacency)."


class Coordinator:
    """Counts each node's reports, picks nodes that can pay, and averages their payloads."""

    def __init__(self, terms: Terms, exclude: Collection[str], include_running_stats: bool) -> None:
        self.terms = terms
        self._roster = Roster(terms.batches)
        self.unprotected: set[str] = set()
        """Nodes that have sent an update without the mod."""
        self._exhausted: set[str] = set()
        """Nodes that refused because of their own budget."""
        self._exclude = [exclude] if isinstance(exclude, str) else list(exclude)
        self._include_running_stats = checks.flag("include_running_stats", include_running_stats)
        self.dimension = 0
        self._rdp = np.zeros(len(ORDERS))
        self._checked_noise = False

    @property
    def delta(self) -> float:
        return self.terms.budget.delta if self.terms.budget else DEFAULT_DELTA

    @property
    def epsilon(self) -> float:
        """At least what any node with the mod has spent."""
        return to_epsilon(self._roster.passes() * self._rdp + self._roster.rho * ORDERS, self.delta)

    @property
    def payload_bytes(self) -> int:
        return self.terms.mechanism.payload_bytes(dimension=self.dimension)

    def open_round(self, model: Arrays) -> None:
        """Start a round on `model`."""
        excluded = left_out(model, self._exclude, self._include_running_stats)
        self._model, self._layout = model, Layout(model, excluded)
        if not self.dimension:
            self.dimension = self._layout.dimension
            self._rdp = self.terms.mechanism.rdp(ORDERS, dimension=self.dimension)
            if not affords(self.terms.budget, self._rdp):
                logger.warning(
                    "flwr-mvu: one report costs epsilon %.3g, over the budget, so no node can "
                    "train. Build the mechanism with for_budget.",
                    to_epsilon(self._rdp, self.delta),
                )
        if self._layout.dimension != self.dimension:
            raise ValueError("The model changed size during the run. Use a new strategy for it.")
        seed = secrets.randbits(63)
        self._average = Average(self.terms.mechanism, self.dimension, seed)
        self._awaited: set[str] = set()
        self._dropped = 0
        self._instructions = records.Instructions(seed, excluded, self.terms.signature)

    def trainable(self) -> dict[str, np.ndarray]:
        """Return the round's privatised arrays, in at least float32: all an inner strategy sees."""
        arrays = {name: self._model[name] for name in self._layout.shapes}
        return {name: a.astype(np.result_type(a, np.float32)) for name, a in arrays.items()}

    def sample(self, connected: Sequence[Node], wanted: int, minimum: int) -> list[Node]:
        """Pick up to `wanted` nodes that have budget left, or none if fewer than `minimum` do."""
        self._roster.meet([str(node) for node in connected])
        asked = {node: self._roster.asked(str(node)) for node in connected}
        budget, barred = self.terms.budget, self._exhausted | self.unprotected
        affordable = {n for n in set(asked.values()) if affords(budget, self._spend(n + 1))}
        eligible = [
            node for node, n in asked.items() if n in affordable and str(node) not in barred
        ]
        minimum = max(minimum - len(self.unprotected), 1)
        if len(eligible) < minimum:
            logger.warning(
                "flwr-mvu: %d of %d connected nodes have budget left, and a round needs %d.",
                *(len(eligible), len(connected), minimum),
            )
            return []
        return random.sample(eligible, min(max(wanted, minimum), len(eligible)))

    def charge(self, node: Node) -> records.Instructions:
        """Count a report for the node, and return what it needs to know."""
        self._awaited.add(str(node))
        batch = self._roster.charge(str(node))
        return self._instructions._replace(batch=batch if self.terms.batches > 1 else None)

    def receive(self, node: Node, read_report: Callable[[], records.Report]) -> None:
        """Tally a node's reply, or drop it."""
        name = str(node)
        try:
            if name not in self._awaited:
                raise PayloadError("It is a duplicate, or the node was not asked.")
            self._awaited.remove(name)
            payloads, counters = read_report()
            self._roster.settle(name, counters)
            if not 1 <= len(payloads) <= len(self.terms.devices_in(0)):
                raise PayloadError(f"It holds {len(payloads)} payloads.")
            self._average.add(payloads)
        except records.RawUpdate as error:
            self.unprotected.add(name)
            self.drop(node, f"{error} Its update came without privacy. It is not asked again.")
        except PayloadError as error:
            self.drop(node, str(error))

    def receive_error(self, node: Node, reason: str) -> None:
        """Drop an error reply. The mod's own refusals released nothing, so they cost nothing."""
        if str(node) in self._awaited:
            self._awaited.remove(str(node))
            if reason.startswith(records.REFUSAL_PREFIX):
                self._roster.refund(str(node))
            if reason == records.REFUSAL_PREFIX + records.OUT_OF_BUDGET:
                self._exhausted.add(str(node))
        self.drop(node, reason)

    def drop(self, node: object, reason: str) -> None:
        """Log and count a reply that is not used."""
        self._dropped += 1
        logger.warning("flwr-mvu: dropped the reply of node %s: %.300s", node, reason)

    def averaged(self) -> dict[str, np.ndarray] | None:
        """Return `trainable` plus the mean update, or None if no payload came."""
        if not self._average.count:
            logger.warning("flwr-mvu: no usable reply this round. The model stays as it is.")
            return None
        arrays = self.trainable()
        for name, update in self._layout.split(self._average.mean()):
            arrays[name] += update / self.terms.mechanism.batch_size
        return arrays

    def merged(self, trained: Arrays) -> dict[str, np.ndarray]:
        """Return the whole model with `trained` in place, in the model's order and dtypes."""
        model, variances = dict(self._model), running_statistics(self._model)[1]
        for name in self._layout.shapes.keys() & trained.keys():
            dtype = model[name].dtype
            largest = np.finfo(dtype).max
            lowest = 0 if name in variances else -largest
            model[name] = np.asarray(np.clip(trained[name], lowest, largest), dtype)
        return model

    def metrics(self) -> dict[str, int | float]:
        """Return the round's train metrics."""
        epsilon, budget = self.epsilon, self.terms.budget
        if budget and epsilon > budget.epsilon:
            warn_once(
                "mvu-epsilon is over the budget. It also counts earlier runs in the nodes' "
                "ledgers, new node ids as the ones that vanished, and reports in unknown batches. "
                "See docs/privacy.md, 'What the server states'."
            )
        if self.unprotected:
            logger.error(
                "flwr-mvu: %d node(s) sent raw updates, so mvu-epsilon is infinite. For the other "
                "nodes it is %.4g.",
                *(len(self.unprotected), epsilon),
            )
        return {
            "mvu-epsilon": math.inf if self.unprotected else epsilon,
            "mvu-upload-bytes": self._average.count * self.payload_bytes,
            "mvu-payloads": self._average.count,
            "mvu-dropped": self._dropped,
            "mvu-missing": len(self._awaited),
            "mvu-raw-updates": len(self.unprotected),
        }

    def to_json(self) -> dict[str, Any]:
        """Return what a checkpoint must hold of the nodes."""
        return self._roster.to_json() | {"unprotected": sorted(self.unprotected)}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Load what `to_json` returned."""
        self._roster.restore(state)
        self.unprotected = set(state.get("unprotected", ()))

    def warn_if_swamped(self, connected: int, sampled: int, rounds: int | None) -> None:
        """Warn, once, if the noise averaged over the whole run exceeds the largest signal."""
        if self._checked_noise:
            return
        self._checked_noise = True
        terms, mechanism = self.terms, self.terms.mechanism
        limits = [sampled * rounds] if rounds else []
        if terms.budget:
            affordable = max(1, int(capacity(terms.budget, self._rdp).max()))
            limits.append(connected * terms.batches * affordable)
        payloads = min(limits, default=sampled) * len(terms.devices_in(0))
        noise = math.sqrt(mechanism.expected_error(dimension=self.dimension) / payloads)
        ratio = noise / (mechanism.clip_norm * mechanism.batch_size)
        if ratio > 1:
            logger.warning(
                "flwr-mvu: noise will swamp the signal. Averaged over all %d payloads of this run, "
                "it is still %.1f times the largest update. It takes about %.3g times the nodes, "
                "or that many times fewer trained parameters, or a larger epsilon.%s",
                *(payloads, ratio, ratio**2, _SILO_HINT if terms.unit == CLIENT else ""),
            )

    def _spend(self, reports: int) -> np.ndarray:
        return passes(reports, self.terms.batches) * self._rdp
