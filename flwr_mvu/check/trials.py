"""The order of a check's trials. Each has a process of its own, so none inherits a cache."""

import time
from collections.abc import Callable
from pathlib import Path

from flwr_mvu.check.app import App, AppFailed
from flwr_mvu.check.first_look import look_at_table
from flwr_mvu.check.node_side import DryRun, Trial, trials
from flwr_mvu.check.server_side import first_messages
from flwr_mvu.check.verdicts import Verdicts
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.plans.settings import run_settings

STEPS = 5


def run_trials(
    app: App,
    node: Config,
    neighbour: Config | None,
    arrays: Path | None,
    announce: Callable[[str], object],
) -> Verdicts:
    """Check the app on a node. `announce` hears of each step as it begins."""
    verdicts, settings = Verdicts(), run_settings(app.run_config)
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
        node, table = look_at_table(app.context(node))
        verdicts.on_table(table)
        if table.obstacles:
            return verdicts

    def run(step: str, config: Config, how: DryRun) -> list[Trial]:
        announce(step)
        try:
            return list(app.in_new_process(trials, messages, config, how, time.time()))
        except AppFailed as error:
            return [Trial(failure=f"the ClientApp failed outside MVUMod. {error}")]

    first = run("Running a round", node, DryRun(tries_exact=True))
    if not verdicts.on_answers(first):
        return verdicts
    if first[0].step == "train":
        verdicts.on_training(first[0], (settings["mvu-reports"] or 0) * settings["mvu-batches"])
    if not first[0].sums:
        verdicts.notes.append("A whole node's vector is clipped, so records need no test.")
        return verdicts

    if app.is_study and neighbour is None:
        return verdicts  # It has no code of its own to test.

    # One example at a time rounds alike in any order, so the least change is the app's.
    plain = DryRun(one_at_a_time=True)
    if not first[0].one_at_a_time:
        first = run("Summing one example at a time", node, plain)
    shuffled = run("Summing in another order", node, DryRun(shuffled=True, one_at_a_time=True))
    if verdicts.on_order(first, shuffled, lambda: run("Repeating the first", node, plain)):
        if neighbour is None:
            verdicts.notes.append(
                "Splits and scaling were not tested. For that, give --neighbour a node config "
                f"whose data lacks one {first[0].unit}, best the first."
            )
        else:
            verdicts.on_neighbour(first, run("Summing without one record", node | neighbour, plain))
    return verdicts
