"""All that a run has asked and heard, kept in its checkpoint so that the run can be replayed."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.aggregation.counts import NODES
from flwr_mvu.aggregation.kept_runs import IDENTITY
from flwr_mvu.aggregation.names import NodeNames
from flwr_mvu.aggregation.nodes import SITES, NodeRegistry
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.files import PathLike
from flwr_mvu.mechanisms.by_name import DEFAULT
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings

_MECHANISM = "mvu-mechanism"


class Journal:
    """The state of a run: its spend, what it knows of the nodes, and its answers.

    Parameters
    ----------
    plan : Plan
        The run's mechanisms and budget.
    path : path, optional
        The checkpoint. Without one, the state lives in memory alone.
    settings : dict, optional
        The settings on which the answers depend. A checkpoint with other ones is refused.
    """

    def __init__(
        self, plan: Plan, path: PathLike | None = None, settings: Settings | None = None
    ) -> None:
        self.checkpoint = Checkpoint(path)
        self.spending = Spending(plan, self.checkpoint.rows)
        self.registry = NodeRegistry(self.spending, NodeNames(self.checkpoint.rows))
        self.answers: dict[str, Answer] = {}
        self._settings = dict(settings or {})
        self._is_loaded = False

    def load(self, *, again: bool = False) -> None:
        """Take up the checkpoint if there is one. Later calls do nothing, unless `again` is set.

        Raises
        ------
        ValueError
            If it is damaged, or is from a run with other settings.
        """
        checkpoint = self.checkpoint
        if (again or not self._is_loaded) and checkpoint.load():
            self.registry.run = checkpoint.state["run"] or self.registry.run
            self.registry.names.restore()
            if checkpoint.state["is_unspent"]:  # Then it binds nobody to its settings.
                checkpoint.state = {}
                checkpoint.arrays = {}
                checkpoint.rows.clear(NODES)
                checkpoint.rows.clear(SITES)
            self.spending.counts.restore()
            if checkpoint.state:
                self._restore(checkpoint.state)
        self._is_loaded = True

    def save(self) -> None:
        """Store the answers and the spend, beside whatever else the checkpoint holds."""
        checkpoint = self.checkpoint
        if not checkpoint.path:
            return
        if not checkpoint.is_default:  # A file that an app has named is never resumed unasked.
            checkpoint.state.pop(IDENTITY, None)
        checkpoint.state |= self.spending.to_json()
        checkpoint.state |= {
            "is_unspent": self.spending.is_unspent,
            "run": self.registry.run,
            "expects_devices": self.registry.expects_devices,
            "settings": self._settings,
            "answers": {key: answer.to_json() for key, answer in self.answers.items()},
        }
        checkpoint.arrays["answers"] = {
            key: answer.values for key, answer in self.answers.items() if answer.values is not None
        }
        sites = self.registry.first_nodes
        for place in range(len(checkpoint.rows.tables[SITES]), len(sites)):  # None ever changes.
            checkpoint.rows.put(SITES, str(place), sites[place])
        checkpoint.save()

    def _restore(self, state: Mapping[str, Any]) -> None:
        stored = state["settings"]
        current = dict(self._settings)
        cure = "Go back to those, or begin anew without that file."
        # The default may stand for the stored mechanism. The spend's own check will show that.
        if stored and current.get(_MECHANISM) == DEFAULT and stored.get(_MECHANISM) != DEFAULT:
            mechanism = stored.get(_MECHANISM)
            current[_MECHANISM] = mechanism
            cure = f'Set {_MECHANISM} = "{mechanism}", and go back to any other that has changed.'
        try:
            _check_same_settings(stored, current)
            self.spending.restore(state)
        except ValueError as error:
            raise ValueError(
                f"The checkpoint {self.checkpoint.path} is from a run with other settings, so "
                f"nothing was spent. {error} {cure}"
            ) from None

        self.registry.restore_first_nodes(self.checkpoint.rows.tables[SITES].values())
        self.registry.expects_devices = state["expects_devices"]
        values = self.checkpoint.arrays["answers"]
        for key, fields in state["answers"].items():
            self.answers[key] = Answer.from_json(fields, values.get(key))
            self.spending.await_reports(self.answers[key].pending)


def _check_same_settings(stored: Settings, current: Settings) -> None:
    """Raise ValueError for the first key that differs. A strategy built in code has no keys."""
    if not stored or not current:
        return
    for key in sorted(stored.keys() | current.keys()):
        if stored.get(key) != current.get(key):
            raise ValueError(f"It has {key} = {stored.get(key)!r}, and not {current.get(key)!r}.")
