"""The study's ClientApp. All that touches a site's rows is the library's own code."""

from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import checks
from flwr_mvu.analyses import model
from flwr_mvu.analyses.folders import simulated_source, site_files
from flwr_mvu.analyses.gradients import gradient_sum
from flwr_mvu.analyses.inputs import Inputs
from flwr_mvu.analyses.settings import Study, study_settings
from flwr_mvu.analyses.site import Site, read_site
from flwr_mvu.data.reader import Mismatch
from flwr_mvu.data.source import Source
from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.node.mod import MVUMod
from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.flower.records import RECORD, with_request
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.query import TableQuery
from flwr_mvu.queries.regression import SLOT
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.update import Update
from flwr_mvu.sums import Unsuitable
from flwr_mvu.sums.persons import row_weights
from flwr_mvu.sums.task import Task, current_task

_OTHER_REQUEST = "a study answers only its own ServerApp."
_UNREADABLE = "this node cannot read its file, or the file is empty or too large."
_FIRST_READ = "mvu-file"
_HELLO_OF_0_2 = "mvu-roll-call"


class StudyMod(MVUMod):
    """Also refuses, at no cost, what a study's settings or the site's file rule out."""

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        if is_old := _HELLO_OF_0_2 in message.content:
            message.content = with_request(RecordDict(), Request(hello=1))
        reply = super().__call__(message, context, call_next)
        if is_old and reply.has_content():
            reply.content[_HELLO_OF_0_2] = ConfigRecord({**reply.content.config_records[RECORD]})
        return reply

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        study = Study.from_config(context.run_config)
        plan = study.plan(study_settings(context.run_config))
        if request.hello and _is_simulated(context):
            _check_folder(context)
        _check_file(context, study)
        return plan


app = ClientApp(mods=[StudyMod()])


@app.query()
def describe(message: Message, context: Context) -> Message:
    with current_task(TableQuery, _OTHER_REQUEST) as task:
        site = _read(context)[1]
        if set(task.query.names) - {SLOT, *site.columns}:
            raise Unsuitable(_OTHER_REQUEST)
    task.total = task.query.total_by_person(site.cells_of, site.persons)
    return Message(RecordDict(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    with current_task(Update, _OTHER_REQUEST) as task:
        inputs, site = _for_the_prediction(context)
        if list(task.query.shapes) != ["weight", "bias"]:
            raise Unsuitable(_OTHER_REQUEST)
        total, norms = gradient_sum(inputs, _arrays(task, inputs), site)
    task.total, task.outcome.norms = total * task.query.bound, (norms * task.query.bound).tolist()
    return Message(RecordDict(), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    with current_task(Scoring, _OTHER_REQUEST) as task:
        inputs, site = _for_the_prediction(context)
        rows = site.rows(inputs, held_out=True)
        predicted = model.predictions(inputs, _arrays(task, inputs), site, rows)
    query, labels = task.query, site.columns[inputs.label.name][rows]

    def vector(place: int) -> np.ndarray:
        own = task.outcome.attempt(rows[place], query.vector, predicted[place], labels[place], {})
        return query.blank() if own is None else own

    places, weights = range(len(rows)), row_weights(site.persons[rows])
    task.total = query.bounded_sum(lambda piece: [*map(vector, places[piece])], weights)
    return Message(RecordDict(), reply_to=message)


def _arrays(task: Task[Any], inputs: Inputs) -> dict[str, np.ndarray]:
    shapes = model.shapes(inputs)
    if any(np.shape(task.arrays.get(name, 0)) != shape for name, shape in shapes.items()):
        raise Unsuitable(_OTHER_REQUEST)
    return {name: task.arrays[name].astype(np.float64) for name in shapes}


def _for_the_prediction(context: Context) -> tuple[Inputs, Site]:
    study, site = _read(context)
    if not study.prediction:
        raise Unsuitable(_OTHER_REQUEST)
    return study.prediction, site


def _read(context: Context) -> tuple[Study, Site]:
    study = Study.from_config(context.run_config)
    return study, read_site(source_of(context, study), study)


def _check_file(context: Context, study: Study) -> None:
    """Refuse before any spend, and tell the server nothing that a row could change."""
    source = source_of(context, study)
    try:
        site = read_site(source, study)
    except (ValueError, OSError) as error:
        logger.warning("flwr-mvu: %s", error)
        public = error.public if isinstance(error, Mismatch) else _UNREADABLE
        raise ValueError(f"{public} Its own log has more.") from None
    first = context.state.config_records.get(_FIRST_READ, ConfigRecord({"sha256": site.digest}))
    context.state[_FIRST_READ] = first
    if first["sha256"] != site.digest:
        raise ValueError(
            "this node's file has changed since the run began. Put the earlier one back, and run "
            "again."
        )
    if site.findings:
        text = f"{source.path} has {len(site.findings):,} bad cells or rows."
        say_once_a_run(context, "faults", f"{text} flwr-mvu check names them.")


def _is_simulated(context: Context) -> bool:
    return context.node_config.keys() == {"partition-id", "num-partitions"}


def source_of(context: Context, study: Study) -> Source:
    """The server chooses neither the file of a real node, nor the ids of one with a limit."""
    own = context.node_config
    if _is_simulated(context):
        files = site_files(str(context.run_config.get("data", "")))
        place = checks.integer("partition-id", own["partition-id"], 0, len(files) - 1)
        return simulated_source(files[place], study.person)
    source = Source.from_config(Path(str(own.get("data", ""))).expanduser().absolute(), own)
    if "data" not in own:
        raise ValueError("this node names no file. Add data='FILE.csv' to its node config.")
    if not source["person"] and own.keys() & {"mvu-epsilon", "mvu-unit"}:
        raise ValueError(
            "a node with a limit names its own column of ids, or the server could choose one that "
            f"protects less. Add person={study.person!r} to its node config."
        )
    return source


def _check_folder(context: Context) -> None:
    files = len(site_files(str(context.run_config.get("data", ""))))
    asked = checks.parsed(context.run_config.get("num-nodes"), int)
    if {context.node_config["num-partitions"], asked} != {files}:
        raise ValueError(
            f"the folder has {files} files, so set num-nodes = {files} and give flwr run "
            f"--federation-config num-supernodes={files}."
        )
