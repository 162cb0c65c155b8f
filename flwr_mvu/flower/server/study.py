"""The study's ServerApp: it runs the analysis on the sites' sums, and writes the results."""

import hashlib
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import checks
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.readiness import NotReady
from flwr_mvu.analyses.prediction import Prediction, TooFewPersons
from flwr_mvu.analyses.settings import Study, study_plan
from flwr_mvu.flower.server.link import DEFAULT_TIMEOUT, GridLink
from flwr_mvu.log import logger
from flwr_mvu.plans.charging import OUT_OF_BUDGET
from flwr_mvu.plans.settings import decisive, run_settings
from flwr_mvu.reports import results

_ELSEWHERE = (
    " If this study was cut short under another output, set mvu-checkpoint to its unfinished.npz."
)

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config: dict[str, Any] = dict(context.run_config)
    study, settings = Study.from_config(config), run_settings(config)
    plan, rounds = study_plan(settings), settings["mvu-rounds"]
    needed = checks.integer("num-nodes", checks.parsed(config.get("num-nodes"), int))
    seconds = checks.parsed(config.get("timeout", DEFAULT_TIMEOUT), float)
    link = GridLink(grid, checks.number("timeout", seconds, 1))
    folder = Path(checks.path("output", config.get("output"))).expanduser().absolute()
    if plan.is_secure:
        plan.secure_sum.among(needed)

    path = Path(settings["mvu-checkpoint"] or _checkpoint_in(folder, config)).expanduser()
    meaning = decisive(settings) | study.meaning() | {"mvu-rounds": rounds}
    meaning["data"] = config.get("data") and str(Path(config["data"]).expanduser().resolve())
    aggregator = Aggregator(Journal(plan, path, meaning))
    aggregator.readiness.min_nodes, aggregator.readiness.needs_all = needed, True
    try:
        with aggregator.running(link):
            results.make_room(folder)
            failure, is_over = _run(aggregator, study, rounds, folder)
    except (NotReady, TooFewPersons) as error:
        if isinstance(error, TooFewPersons) or aggregator.spending.is_unspent:
            path.unlink(missing_ok=True)
        may_be_cut_short = OUT_OF_BUDGET in str(error) and not aggregator.answers
        raise RuntimeError(f"{error}{_ELSEWHERE * may_be_cut_short}") from None
    if is_over:
        path.unlink(missing_ok=True)
    if failure:
        raise RuntimeError(f"flwr-mvu: the model in {folder} could not be evaluated. {failure}")
    logger.info("The study is done. Open %s", folder / "report.html")


def _run(aggregator: Aggregator, study: Study, rounds: int, folder: Path) -> tuple[str, bool]:
    """Return why there is no evaluation, if there is none, and whether all has been had."""
    plan, stored = aggregator.spending.plan_for(TRAINING, study.parameters), aggregator.journal
    analysis = Prediction(study, plan, rounds, aggregator.ask)
    analysis.describe()
    if "model" in stored.checkpoint.arrays:
        analysis.take_over(stored.checkpoint.arrays["model"], stored.checkpoint.state["metrics"])
    analysis.train()
    try:
        outcome = analysis.evaluate(), True
    except RuntimeError as error:  # A later run may still get it.
        outcome = str(error).removeprefix("flwr-mvu: "), False
    sites = stored.sites.first or [{"limited": False, "pinned": False}] * analysis.cohort.nodes
    for caution in results.write_results(folder, analysis, aggregator.spending.metrics(), sites):
        logger.warning("flwr-mvu: %s", caution)
    return outcome


def _checkpoint_in(folder: Path, config: dict[str, Any]) -> Path:
    """Version 0.2 named the file after the settings as they were spelled, and stored none."""
    path, earlier = folder / "unfinished.npz", sorted(folder.glob("unfinished-*.npz"))
    if earlier and not path.exists():
        spelled = sorted(pair for pair in config.items() if pair[0] not in ("timeout", "num-nodes"))
        own = folder / f"unfinished-{hashlib.sha256(repr(spelled).encode()).hexdigest()[:8]}.npz"
        if own not in earlier:
            raise ValueError(
                f"{earlier[0]} is an unfinished study of flwr-mvu 0.2 whose settings were written "
                f"otherwise, so nothing was spent. If they mean the same, rename it to "
                f"{path.name}. To begin anew, move it away."
            )
        own.rename(path)
    return path
