"""The study's ServerApp: it runs the analyses on the sites' sums, and writes the results."""

import hashlib
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import checks
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.readiness import NotReady
from flwr_mvu.flower.server.link import DEFAULT_TIMEOUT, GridLink
from flwr_mvu.log import logger
from flwr_mvu.plans.charging import OUT_OF_BUDGET
from flwr_mvu.plans.settings import decisive
from flwr_mvu.queries.query import Query
from flwr_mvu.study.analyses.interface import NO_ROOM, AnalysisResult, Unmeasurable
from flwr_mvu.study.analyses.prediction import Prediction
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.report import results
from flwr_mvu.study.settings.analysis import PREDICTION
from flwr_mvu.study.settings.study import Study, study_settings

_ELSEWHERE = (
    " If this study was cut short under another output, set mvu-checkpoint to its unfinished.npz."
)

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config: dict[str, Any] = dict(context.run_config)
    study, settings = Study.from_config(config), study_settings(config)
    plan, rounds = study.plan(settings), settings["mvu-rounds"]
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
    aggregator.allows_noisy = settings["mvu-allow-noisy"]
    aggregator.readiness.min_nodes, aggregator.readiness.needs_all = needed, True
    try:
        with aggregator.running(link):
            if not is_dry_run():
                results.make_room(folder, study)
            failure, is_over = _run(aggregator, study, rounds, folder)
    except (NotReady, Unmeasurable) as error:
        if isinstance(error, Unmeasurable) or aggregator.spending.is_unspent:
            path.unlink(missing_ok=True)
        may_be_cut_short = OUT_OF_BUDGET in str(error) and not aggregator.answers
        raise RuntimeError(f"{error}{_ELSEWHERE * may_be_cut_short}") from None
    if is_dry_run():
        return
    if is_over:
        path.unlink(missing_ok=True)
    if failure:
        raise RuntimeError(f"flwr-mvu: the results in {folder} are not whole. {failure}")
    logger.info("The study is done. Open %s", folder / "report.html")


def _run(aggregator: Aggregator, study: Study, rounds: int, folder: Path) -> tuple[str, bool]:
    """Return why a part is lacking, if one is, and whether all that can be had has been."""
    outcomes, prediction, failure, is_over = [*map(AnalysisResult, study.analyses)], None, "", True
    inputs, ask = study.prediction, _Progress(aggregator)
    plan = aggregator.spending.plan_for(TRAINING, inputs.parameters) if inputs else aggregator.plan
    for outcome in outcomes:
        if not (inputs and outcome.analysis.kind == PREDICTION):
            logger.info("flwr-mvu: the analysis %s.", outcome.analysis.name)
            run_analysis(ask, outcome)
            continue
        try:
            (prediction := Prediction(inputs, outcome, plan, rounds, ask)).describe()
        except Unmeasurable as error:
            if not outcomes[1:]:
                raise
            prediction, outcome.cautions = None, [str(error)]
    if prediction:
        failure, is_over = _predict(prediction, aggregator.journal)
    if is_dry_run():
        return "", False
    most = max(ask.sites.values(), default=0)
    sites = aggregator.sites.first or [{"limited": False, "pinned": False}] * most
    if prediction:
        prediction.conclude(len(sites))
    for outcome in outcomes:
        own = outcome.analysis
        if (least := min(ask.sites.get(s.name, len(sites)) for s in own.shares(1))) < len(sites):
            outcome.cautions.append(f"Only {least} of {len(sites)} sites are in some of its sums.")
        failure += f" {own.name}: {NO_ROOM}" * (NO_ROOM in outcome.cautions)
    about = results.about_the_run(plan, aggregator.spending.metrics(), sites)
    for caution in results.write_results(
        folder, about | {"sites": most}, study, outcomes, prediction
    ):
        logger.warning("flwr-mvu: %s", caution)
    return failure.strip(), is_over


def _predict(prediction: Prediction, journal: Journal) -> tuple[str, bool]:
    if "model" in (stored := journal.checkpoint).arrays:
        prediction.take_over(stored.arrays["model"], stored.state["metrics"])
    prediction.train()
    try:
        cause, is_over = prediction.evaluate(), True
    except RuntimeError as error:  # A later run may still get it.
        cause, is_over = str(error).removeprefix("flwr-mvu: "), False
    return cause and f"The model could not be evaluated. {cause}", is_over


class _Progress:
    """Asks, counts the questions for the log, and keeps the fewest sites in each share's sums."""

    def __init__(self, aggregator: Aggregator) -> None:
        self._aggregator, self._asked, self.sites = aggregator, 0, dict[str, int]()
        self._planned = sum(share.reports for share in aggregator.plan.shares.values())

    def __call__(
        self, query: Query, share: str, name: object = None, arrays: Any = None
    ) -> Answer | None:
        self._asked += 1
        logger.info("[ROUND %d/%d]", self._asked, self._planned)
        if answer := self._aggregator.ask(query, share, name, arrays):
            self.sites[share] = min(self.sites.get(share, answer.payloads), answer.payloads)
        return answer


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
