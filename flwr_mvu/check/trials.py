"""The order of a check's trials. Each has a process of its own, so none inherits a cache."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from flwr.app import Message

from flwr_mvu.check.app import App, AppFailed
from flwr_mvu.check.first_look import look_at_table
from flwr_mvu.check.node_side import TRAIN, Trial, TrialSetup, try_messages
from flwr_mvu.check.server_side import first_messages
from flwr_mvu.check.verdicts import Verdicts
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.flower.config import run_settings
from flwr_mvu.progress import steps

_USUAL_STEPS = 5


def check_app(
    app: App, node_config: Config, *, neighbour: Config | None = None, arrays: Path | None = None
) -> Verdicts:
    """Try an app on a node's own data, and show the progress. This runs the app's code.

    Parameters
    ----------
    app : App
        The app with its run config.
    node_config : dict
        The node's config. Its ledger is read, and never written.
    neighbour : dict, optional
        The keys that turn `node_config` into that of the same data less one record.
    arrays : Path, optional
        An .npz file with the first model, for a ServerApp that cannot run on this machine.
    """
    if neighbour is not None and node_config | neighbour == node_config:
        raise ValueError("--neighbour changes nothing. Name a copy of the data less one record.")
    with steps(_USUAL_STEPS) as announce:
        return _run_trials(app, node_config, neighbour, arrays, announce)


def _run_trials(
    app: App,
    node_config: Config,
    neighbour: Config | None,
    arrays: Path | None,
    announce: Callable[[str], object],
) -> Verdicts:
    verdicts = Verdicts()
    settings = run_settings(app.run_config)
    announce("Asking the ServerApp for its first message")
    try:
        messages = app.in_new_process(first_messages, arrays)
    except AppFailed as error:
        verdicts.findings.append(
            f"The server sent no train message. {error}\nIf the ServerApp cannot run on this "
            "machine, give its first model with --arrays FILE.npz."
        )
        return verdicts

    if app.is_study:
        node_config, table = look_at_table(app.context(node_config))
        verdicts.on_table(table)
        if table.obstacles:
            return verdicts

    runner = _Runner(app, messages, announce)
    trials = runner.run("Running a round", TrialSetup(node_config, asks_for_exact_figures=True))
    verdicts.on_answers(trials)
    if any(trial.failure for trial in trials):
        return verdicts
    if trials[0].action == TRAIN:
        planned_reports = (settings["mvu-reports"] or 0) * settings["mvu-batches"]
        facts_so_far = dict(verdicts.facts)
        verdicts.on_training(trials[0], planned_reports)
        if app.is_study:  # Its operator has no gradients to tune.
            verdicts.facts = facts_so_far

    has_own_code = not app.is_study
    if not trials[0].sums:
        verdicts.notes.append("A whole node's vector is clipped, so records need no test.")
    elif has_own_code or neighbour is not None:
        _test_independence(runner, trials, node_config, neighbour, verdicts)
    return verdicts


@dataclass(frozen=True)
class _Runner:
    """Tries the server's messages on the app's ClientApp."""

    app: App
    messages: list[Message]
    announce: Callable[[str], object]

    def run(self, step: str, setup: TrialSetup) -> list[Trial]:
        """Return a trial for each message, or one failed trial if their process has failed."""
        self.announce(step)
        try:
            return list(self.app.in_new_process(try_messages, self.messages, setup, time.time()))
        except AppFailed as error:
            return [Trial(failure=f"the ClientApp failed outside MVUMod. {error}")]


def _test_independence(
    runner: _Runner,
    trials: list[Trial],
    node_config: Config,
    neighbour: Config | None,
    verdicts: Verdicts,
) -> None:
    """Test that what one example adds does not depend on the others, as epsilon assumes."""
    # One example at a time rounds alike in any order, so the least change is the app's.
    in_order = TrialSetup(node_config, one_at_a_time=True)
    if not trials[0].one_at_a_time:
        trials = runner.run("Summing one example at a time", in_order)
    shuffled = runner.run("Summing in another order", replace(in_order, shuffled=True))
    is_repeatable = verdicts.on_order(
        trials, shuffled, repeat=lambda: runner.run("Repeating the first", in_order)
    )
    if not is_repeatable:
        return

    if neighbour is None:
        verdicts.notes.append(
            "Splits and scaling were not tested. For that, give --neighbour a node config "
            f"whose data lacks one {trials[0].unit}, best the first."
        )
        return
    without_one = replace(in_order, node_config=node_config | neighbour)
    verdicts.on_neighbour(trials, runner.run("Summing without one record", without_one))
