"""The study's ClientApp. All that touches a site's rows is the library's own code."""

from functools import partial

import numpy as np
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu.flower.node.mod import MVUMod
from flwr_mvu.flower.node.questions import Admit
from flwr_mvu.per_example.persons import row_weights
from flwr_mvu.per_example.task import current_task
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.query import TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.update import Update
from flwr_mvu.study.analyses import model
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.admission import admit_implied
from flwr_mvu.study.site.file import check_file, site_of
from flwr_mvu.study.site.gradients import gradient_sum
from flwr_mvu.study.site.table import SiteTable

_OTHER_REQUEST = "a study answers only its own ServerApp."


class StudyMod(MVUMod):
    """Also refuses, at no cost, what a study's settings or the site's file rule out."""

    def _settings(self, context: Context) -> Settings:
        return study_settings(context.run_config)

    def _questions(self, context: Context) -> Admit:
        return partial(admit_implied, Study.from_config(context.run_config))

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        study = Study.from_config(context.run_config)
        plan = study.plan(settings)
        check_file(context, study, request)
        return plan


app = ClientApp(mods=[StudyMod()])


@app.query()
def describe(message: Message, context: Context) -> Message:
    with current_task(TableQuery, _OTHER_REQUEST) as task:
        site = site_of(context, Study.from_config(context.run_config))
    task.total = task.query.total_by_person(site.cells_of, site.persons)
    return Message(RecordDict(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    with current_task(Update, _OTHER_REQUEST) as task:
        inputs, site = _for_the_prediction(context)
        total, norms = gradient_sum(inputs, task.arrays, site)
    task.total, task.outcome.norms = total * task.query.bound, (norms * task.query.bound).tolist()
    return Message(RecordDict(), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    with current_task(Scoring, _OTHER_REQUEST) as task:
        inputs, site = _for_the_prediction(context)
        rows = site.rows(inputs, held_out=True)
        predicted = model.predictions(inputs, task.arrays, site, rows)
    query, labels = task.query, site.columns[inputs.label.name][rows]

    def vector(place: int) -> np.ndarray:
        own = task.outcome.attempt(rows[place], query.vector, predicted[place], labels[place], {})
        return query.blank() if own is None else own

    places, weights = range(len(rows)), row_weights(site.persons[rows])
    task.total = query.bounded_sum(lambda piece: [*map(vector, places[piece])], weights)
    return Message(RecordDict(), reply_to=message)


def _for_the_prediction(context: Context) -> tuple[Inputs, SiteTable]:
    study = Study.from_config(context.run_config)
    assert study.prediction  # Without one, the mod admits no training and no evaluation.
    return study.prediction, site_of(context, study)
