"""The study's ClientApp. All that touches a site's rows is the library's own code."""

from functools import partial

import numpy as np
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu.flower.node.mod import MVUMod
from flwr_mvu.flower.node.questions import QuestionRule
from flwr_mvu.per_example.persons import row_weights
from flwr_mvu.per_example.task import current_task
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.query import TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.update import Update
from flwr_mvu.study.queries.curves import Curves
from flwr_mvu.study.queries.histograms import Histograms
from flwr_mvu.study.queries.regression import Scores
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.admission import admit_implied
from flwr_mvu.study.site.file import check_file, site_of
from flwr_mvu.study.site.prediction import gradient_sum, predictions
from flwr_mvu.study.site.table import SiteTable

KINDS = (Histograms, Curves, Scores, Columns, Scoring)
"""The queries that a study's node decodes."""
_OTHER_REQUEST = "a study answers only its own ServerApp."


class StudyMod(MVUMod):
    """The mod of a study. It also refuses, at no cost, what the settings or the file rule out."""

    def _settings(self, context: Context) -> Settings:
        return study_settings(context.run_config)

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        study = Study.from_config(context.run_config)
        plan = study.plan(settings)
        check_file(context, study, request)
        return plan

    def _questions(self, context: Context) -> QuestionRule:
        study = Study.from_config(context.run_config)
        return QuestionRule(KINDS, admit=partial(admit_implied, study))


app = ClientApp(mods=[StudyMod()])


@app.query()
def describe(message: Message, context: Context) -> Message:
    """Give the mod the sum over the site's persons that an analysis asks for."""
    with current_task(TableQuery, _OTHER_REQUEST) as task:
        site = site_of(context, Study.from_config(context.run_config))
    task.total = task.query.total_by_person(site.cells_of, site.persons)
    return Message(RecordDict(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Give the mod the sum of the persons' clipped gradients, for a prediction."""
    with current_task(Update, _OTHER_REQUEST) as task:
        inputs, site = _prediction_and_table(context)
        total, norms = gradient_sum(inputs, task.arrays, site)  # Both are in clip norms.
    clip_norm = task.query.bound
    task.total = total * clip_norm
    task.outcome.norms = (norms * clip_norm).tolist()
    return Message(RecordDict(), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Give the mod the sum that scores a prediction on the persons who are held out."""
    with current_task(Scoring, _OTHER_REQUEST) as task:
        inputs, site = _prediction_and_table(context)
        rows = site.rows(inputs, held_out=True)
        predicted = predictions(inputs, task.arrays, site, rows)
    query = task.query
    labels = site.columns[inputs.label.name][rows]

    def vectors_of(piece: slice) -> list[np.ndarray]:
        vectors = []
        for row, scores, label in zip(rows[piece], predicted[piece], labels[piece], strict=True):
            vector = task.outcome.attempt(row, query.vector, scores, label, {})
            vectors.append(query.blank() if vector is None else vector)
        return vectors

    task.total = query.bounded_sum(vectors_of, row_weights(site.persons[rows]))
    return Message(RecordDict(), reply_to=message)


def _prediction_and_table(context: Context) -> tuple[Inputs, SiteTable]:
    study = Study.from_config(context.run_config)
    assert study.prediction  # Without one, the mod admits no training and no evaluation.
    return study.prediction, site_of(context, study)
