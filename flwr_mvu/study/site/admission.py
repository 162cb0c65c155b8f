"""The rule by which a study's node admits a question.

The node takes the numbers out of the server's question, builds the question that its own settings
give for those numbers, and answers only if the two are equal. It sees no row.
"""

from typing import TypeVar

from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.update import Arrays, Update
from flwr_mvu.study import questions
from flwr_mvu.study.queries.curves import Curves
from flwr_mvu.study.queries.histograms import Histograms
from flwr_mvu.study.queries.regression import Scores
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, RANGES, TABLE
from flwr_mvu.study.settings.study import Study

_Kind = TypeVar("_Kind", bound=Query)
_LONGEST_TEXT = 200
"""Of a formula or a `where` in a question's name. The settings have the whole."""


def admit_implied(study: Study, share: str, query: Query, arrays: Arrays) -> str:
    """Return the name of a question that the study's settings imply, for the site's log.

    Parameters
    ----------
    study
        The node's own copy of the settings.
    share, query, arrays
        What the server has sent: the share that is to pay, the query, and a prediction's model.

    Raises
    ------
    Refusal
        For any other question.
    """
    try:
        analysis, stage = _stage_of(study, share)
        if query != _rebuilt(study, analysis, stage, query, arrays):
            raise ValueError("It differs in more than the numbers that a server may choose.")
    except ValueError as error:
        raise Refusal(
            f"the study's settings do not imply this question for {share!r}. {error} Run the "
            "study's own ServerApp, with the nodes' version of flwr-mvu."
        ) from None
    return _name(analysis, stage)


def _stage_of(study: Study, share: str) -> tuple[Analysis, str]:
    """Return the analysis and the stage that a share pays for."""
    for analysis in study.analyses:
        stages = list(analysis.stages)
        if analysis.kind == PREDICTION:
            stages += [TRAINING, EVALUATION]
        for stage in stages:
            if share == analysis.share(stage):
                return analysis, stage
    raise ValueError("No analysis has that share.")


def _rebuilt(study: Study, analysis: Analysis, stage: str, query: Query, arrays: Arrays) -> Query:
    """Return the question that the settings give for this stage, with the numbers of `query`."""
    if stage == RANGES:
        axes = _of_kind(Histograms, query).axes
        return questions.ranges_query(analysis, [axis.edges for axis in axes])
    if study.prediction and analysis.kind == PREDICTION:
        return _of_a_prediction(analysis, study.prediction, stage, query, arrays)
    if analysis.kind == TABLE:
        axes = _of_kind(Histograms, query).axes
        ranges = [axis.edges for axis in axes if axis.moments]
        edges = [axis.edges for axis in axes if axis.edges and not axis.moments]
        return questions.table_query(analysis, ranges, edges)
    if analysis.kind == CURVES:
        table = _of_kind(Curves, query).survival
        return questions.curves_query(analysis, table.ends, table.has_timing)
    return _of_a_regression(analysis, stage, _of_kind(Scores, query))


def _of_a_regression(analysis: Analysis, stage: str, query: Scores) -> Scores:
    pairs = zip(analysis.formula.factors, query.model.design.variables, strict=False)
    knots = [variable.knots for factor, variable in pairs if factor.free_knots]
    baseline = query.model.baseline
    intervals = None
    if baseline:
        intervals = questions.HazardIntervals(baseline.ends, baseline.offsets, baseline.features)
    model = questions.regression_model(analysis, knots, intervals)
    return questions.scores_query(
        model, stage, query.coefficients, query.basis, query.bounds, query.scale, query.tails
    )


def _of_a_prediction(
    analysis: Analysis, inputs: Inputs, stage: str, query: Query, arrays: Arrays
) -> Query:
    if stage == STATISTICS:
        return questions.cohort_query(inputs)
    if stage == TRAINING:  # The clip norm of an update is the node's own.
        return questions.training_query(inputs, arrays, _of_kind(Update, query).clip_norm)
    scoring = _of_kind(Scoring, query)
    target = scoring.measures.target
    seen = target if isinstance(target, Number) else None
    return questions.evaluation_query(analysis, inputs, arrays, seen, scoring.edges)


def _of_kind(kind: type[_Kind], query: Query) -> _Kind:
    if not isinstance(query, kind):
        raise ValueError(f"It asks for {type(query).__name__}, and not for {kind.__name__}.")
    return query


def _name(analysis: Analysis, stage: str) -> str:
    """Return one line such as "main (logistic), steps: died ~ age, where age >= 50"."""
    name = f"{analysis.name} ({analysis.kind}), {stage}: {_one_line(analysis.formula_text)}"
    where = _one_line(analysis.where_text)
    return f"{name}, where {where}" if where else name


def _one_line(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= _LONGEST_TEXT else f"{line[:_LONGEST_TEXT]}..."
