"""All that a run has asked and heard, kept in its checkpoint so that it can be replayed."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.aggregation.sites import Sites
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.files import PathLike
from flwr_mvu.mechanisms.by_name import DEFAULT
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings


class Journal:
    """A checkpoint that was written under other `settings` is refused."""

    def __init__(self, plan: Plan, path: PathLike | None = None, settings: Settings | None = None):
        self.spending, self.sites, self.checkpoint = Spending(plan), Sites(plan), Checkpoint(path)
        self.answers: dict[str, Answer] = {}
        self._settings, self._is_loaded = dict(settings or {}), False

    def load(self) -> None:
        """Take up the checkpoint, once."""
        checkpoint, sites = self.checkpoint, self.sites
        if not self._is_loaded and checkpoint.load():
            state = checkpoint.state
            sites.run, sites.tokens = state.get("run", sites.run), state.get("tokens", {})
            if state.get("is_unspent"):  # Then it binds nobody to its settings.
                checkpoint.state, checkpoint.arrays = {}, {}
            else:
                self._restore(state)
        self._is_loaded = True

    def save(self) -> None:
        """Store the answers and the spend, beside whatever else the checkpoint holds."""
        if not (checkpoint := self.checkpoint).path:
            return
        state, sites = checkpoint.state, self.sites
        state |= self.spending.to_json() | {"is_unspent": self.spending.is_unspent}
        state |= {"run": sites.run, "tokens": sites.tokens, "sites": sites.first}
        state |= {"settings": self._settings}
        state["answers"] = {key: answer.to_json() for key, answer in self.answers.items()}
        values = {key: a.values for key, a in self.answers.items() if a.values is not None}
        checkpoint.arrays["answers"] = values
        checkpoint.save()

    def _restore(self, state: Mapping[str, Any]) -> None:
        earlier, now = state.get("settings"), dict(self._settings)
        cure = "Go back to those, or begin anew without that file."
        if earlier and now.get("mvu-mechanism") == DEFAULT != earlier.get("mvu-mechanism"):
            now["mvu-mechanism"] = stored = earlier.get("mvu-mechanism")  # The default may have it.
            cure = f'Set mvu-mechanism = "{stored}", and go back to any other that has changed.'
        try:
            for key in sorted(earlier.keys() | now.keys()) if earlier and now else ():
                if (then := state["settings"].get(key)) != now.get(key):
                    raise ValueError(f"It has {key} = {then!r}, and not {now.get(key)!r}.")
            self.spending.restore(state)
        except ValueError as error:
            raise ValueError(
                f"The checkpoint {self.checkpoint.path} is from a run with other settings, so "
                f"nothing was spent. {error} {cure}"
            ) from None
        self.sites.first, values = state.get("sites", []), self.checkpoint.arrays.get("answers", {})
        for key, fields in state.get("answers", {}).items():
            self.answers[key] = Answer.from_json(fields, values.get(key))
