"""The study's ServerApp: it runs the analyses on the sites' sums, and writes the results.

It gets each sum from the plugin's driver, whose checkpoint keeps every answer. So a study that was
cut short resumes by running again from the start.
"""

import hashlib
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import checks
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.readiness import NotReady
from flwr_mvu.flower.server.link import DEFAULT_TIMEOUT, GridLink
from flwr_mvu.log import logger
from flwr_mvu.plans.settings import Settings, fixed_on_resume
from flwr_mvu.queries.estimates import with_interval
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.analyses.interface import NO_ROOM, AnalysisResult, Unmeasurable
from flwr_mvu.study.analyses.prediction import Prediction
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.report import results
from flwr_mvu.study.report.inclusion import caution_on_losses
from flwr_mvu.study.settings.kinds import PREDICTION
from flwr_mvu.study.settings.study import Study, study_settings

_CHECKPOINT_NAME = "unfinished.npz"

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Run the study of the run config, and raise RuntimeError unless its results are whole."""
    config: dict[str, Any] = dict(context.run_config)
    study = Study.from_config(config)
    settings = study_settings(config)
    plan = study.plan(settings)
    sites = checks.integer("num-nodes", checks.parsed(config.get("num-nodes"), int))
    seconds = checks.parsed(config.get("timeout", DEFAULT_TIMEOUT), float)
    link = GridLink(grid, checks.number("timeout", seconds, 1))
    folder = Path(checks.path("output", config.get("output"))).expanduser().absolute()
    if plan.is_secure:
        plan.secure_sum.among(sites)  # It raises if they are too few.

    driver = Driver(
        plan,
        checkpoint=settings["mvu-checkpoint"] or _checkpoint_in(folder, config),
        fixed_settings=_fixed_settings(study, settings, config),
        allows_noisy=settings["mvu-allow-noisy"],
    )
    driver.connect(link, sites, needs_all=True)
    run = _StudyRun(driver, study, settings)
    try:
        with driver.running():
            if is_dry_run():
                run.analyse()
                return
            results.make_room(folder, study)
            run.analyse()
            run.write_results(folder)
    except (NotReady, Unmeasurable) as error:
        raise _end_without_results(driver, error) from None

    if not run.can_get_more:
        driver.checkpoint.delete()
    if run.gaps:
        raise RuntimeError(f"flwr-mvu: the results in {folder} are not whole. {' '.join(run.gaps)}")
    logger.info("The study is done. Open %s", folder / "report.html")


class _StudyRun:
    """One run of a study's analyses.

    Attributes
    ----------
    gaps : list of str
        Why parts of the results are lacking.
    can_get_more : bool
        Whether a later run may still fill a gap.
    """

    def __init__(self, driver: Driver, study: Study, settings: Settings) -> None:
        self.gaps: list[str] = []
        self.can_get_more = False
        self._driver = driver
        self._study = study
        self._settings = settings
        self._outcomes = [AnalysisResult(analysis) for analysis in study.analyses]
        self._prediction: Prediction | None = None
        self._questions_asked = 0
        self._fewest_sites: dict[str, int] = {}
        """For each share, the fewest sites in any of its sums."""

    def analyse(self) -> None:
        """Run each analysis in turn. A prediction is described in its turn, and trained last."""
        inputs = self._study.prediction
        if inputs:  # The model's size decides the mechanism of training, before any site is asked.
            self._driver.spending.plan_for(TRAINING, inputs.parameters)
        for outcome in self._outcomes:
            if inputs and outcome.analysis.kind == PREDICTION:
                rounds = self._settings["mvu-rounds"]
                prediction = Prediction(inputs, outcome, self._driver.plan, rounds, self._ask)
                self._describe(prediction, outcome)
            else:
                logger.info("flwr-mvu: running the analysis %s.", outcome.analysis.name)
                run_analysis(self._ask, outcome, self._settings)
        if self._prediction:
            self._train_and_evaluate(self._prediction)

    def write_results(self, folder: Path) -> None:
        """Write the study's files into the folder, and log their cautions."""
        most_sites = max(self._fewest_sites.values(), default=0)
        sites = self._driver.journal.registry.first_nodes
        if not sites:
            sites = [{"limited": False, "pinned": False}] * most_sites
        if self._prediction:
            self._prediction.conclude(len(sites))
        for outcome in self._outcomes:
            self._note_what_is_lacking(outcome, len(sites))

        about = results.about_the_run(self._driver.plan, self._driver.spending.metrics(), sites)
        about["sites"] = most_sites
        cautions = results.write_results(
            folder, about, self._study, self._outcomes, self._prediction
        )
        for caution in cautions:
            logger.warning("flwr-mvu: %s", caution)

    def _ask(
        self, query: Query, share: str, name: object = None, arrays: Arrays | None = None
    ) -> Answer | None:
        """Ask the driver, with a line of progress in the log."""
        self._questions_asked += 1
        planned = sum(each.reports for each in self._driver.plan.shares.values())
        logger.info("[ROUND %d/%d]", self._questions_asked, planned)
        answer = self._driver.ask(query, share, name, arrays)
        if answer:
            fewest = self._fewest_sites.get(share, answer.payloads)
            self._fewest_sites[share] = min(fewest, answer.payloads)
        return answer

    def _describe(self, prediction: Prediction, outcome: AnalysisResult) -> None:
        """Get a prediction's statistics. If they rule it out, the other analyses still go on."""
        try:
            prediction.describe()
        except Unmeasurable as error:
            if len(self._outcomes) == 1:
                raise
            outcome.cautions = [str(error)]
        else:
            self._prediction = prediction

    def _train_and_evaluate(self, prediction: Prediction) -> None:
        stored = self._driver.checkpoint
        if "model" in stored.arrays:  # A study of version 0.2 kept its model, and no answers.
            prediction.take_over(stored.arrays["model"], stored.rows.tables)
        prediction.train()
        try:
            cause = prediction.evaluate()
        except RuntimeError as error:
            cause = str(error).removeprefix("flwr-mvu: ")
            self.can_get_more = True
        if cause:
            self.gaps.append(f"The model could not be evaluated. {cause}")

    def _note_what_is_lacking(self, outcome: AnalysisResult, sites: int) -> None:
        analysis = outcome.analysis
        fewest = min(self._fewest_sites.get(share.name, sites) for share in analysis.shares(1))
        if fewest < sites:
            outcome.cautions.append(f"Only {fewest} of {sites} sites are in some of its sums.")
        outcome.cautions += self._caution_on_losses(outcome)
        if NO_ROOM in outcome.cautions:
            self.gaps.append(f"{analysis.name}: {NO_ROOM}")

    def _caution_on_losses(self, outcome: AnalysisResult) -> list[str]:
        facts = outcome.facts
        if "missing" in facts:
            return caution_on_losses(facts["missing"], facts["missing"][0] + facts["persons"][0])
        prediction = self._prediction
        if prediction and prediction.cohort and prediction.result is outcome:
            unlabelled = prediction.cohort[prediction.inputs.label.name].missing
            return caution_on_losses(with_interval(unlabelled), prediction.cohort.count)
        return []


def _fixed_settings(study: Study, settings: Settings, config: dict[str, Any]) -> dict[str, Any]:
    """Return all that the answers depend on, which a resumed study must keep."""
    data = config.get("data")
    if data:
        data = str(Path(data).expanduser().resolve())
    own = {"mvu-rounds": settings["mvu-rounds"], "data": data}
    return fixed_on_resume(settings) | study.meaning() | own


def _end_without_results(driver: Driver, error: NotReady | Unmeasurable) -> RuntimeError:
    """Delete a checkpoint that is of no more use, and return the error for the user."""
    if isinstance(error, Unmeasurable) or driver.spending.is_unspent:
        driver.checkpoint.delete()
    is_out_of_budget = isinstance(error, NotReady) and error.is_out_of_budget
    if is_out_of_budget and not driver.journal.answers:
        return RuntimeError(
            f"{error} If this study was cut short under another output, set mvu-checkpoint to its "
            f"{_CHECKPOINT_NAME}."
        )
    return RuntimeError(str(error))


def _checkpoint_in(folder: Path, config: dict[str, Any]) -> Path:
    """Return the path of the study's checkpoint. One of version 0.2 is renamed to it.

    That version stored no settings, and named the file after a hash of them as they were spelled.
    """
    path = folder / _CHECKPOINT_NAME
    earlier = sorted(folder.glob("unfinished-*.npz"))
    if path.exists() or not earlier or is_dry_run():
        return path
    spelled = sorted(pair for pair in config.items() if pair[0] not in ("timeout", "num-nodes"))
    digest = hashlib.sha256(repr(spelled).encode()).hexdigest()
    own = folder / f"unfinished-{digest[:8]}.npz"
    if own not in earlier:
        raise ValueError(
            f"{earlier[0]} is an unfinished study of flwr-mvu 0.2 whose settings were written "
            f"otherwise, so nothing was spent. If they mean the same, rename it to "
            f"{path.name}. To begin anew, move it away."
        )
    own.rename(path)
    return path
