"""The study's ClientApp. All that touches a site's rows is the library's own code."""

from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import checks
from flwr_mvu.analyses import model
from flwr_mvu.analyses.folders import site_files
from flwr_mvu.analyses.gradients import gradient_sum
from flwr_mvu.analyses.settings import Study, study_plan
from flwr_mvu.analyses.site import Site, SiteFile, UnreadableFile, read_site
from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.node.mod import MVUMod
from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.flower.records import RECORD, with_request
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.query import TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.update import Update
from flwr_mvu.sums import Unsuitable
from flwr_mvu.sums.persons import row_weights
from flwr_mvu.sums.task import Task, current_task

_OTHER_REQUEST = "a study answers only its own ServerApp."
_HELLO_OF_0_2 = "mvu-roll-call"


class StudyMod(MVUMod):
    """Also refuses, at no cost, what a study's settings or the file's header rule out."""

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        if is_old := _HELLO_OF_0_2 in message.content:
            message.content = with_request(RecordDict(), Request(hello=1))
        reply = super().__call__(message, context, call_next)
        if is_old and reply.has_content():
            reply.content[_HELLO_OF_0_2] = ConfigRecord({**reply.content.config_records[RECORD]})
        return reply

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        plan, study = study_plan(settings), Study.from_config(context.run_config)
        if request.hello and _is_simulated(context):
            _check_folder(context)
        try:
            site_file(context, study).header(study)
        except UnreadableFile as error:
            logger.warning("flwr-mvu: %s", error)
            raise ValueError(f"{error.public} Its own log has more.") from None
        return plan


app = ClientApp(mods=[StudyMod()])


@app.query()
def describe(message: Message, context: Context) -> Message:
    with current_task(TableQuery, _OTHER_REQUEST) as task:
        site = _read(context)[1]
        if set(task.query.names) - site.columns.keys():
            raise Unsuitable(_OTHER_REQUEST)
    task.total = task.query.total(site.columns.__getitem__, row_weights(site.persons))
    return Message(RecordDict(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    with current_task(Update, _OTHER_REQUEST) as task:
        study, site = _read(context)
        if list(task.query.shapes) != ["weight", "bias"]:
            raise Unsuitable(_OTHER_REQUEST)
        total, norms = gradient_sum(study, _arrays(task, study), site)
    task.total, task.outcome.norms = total * task.query.bound, (norms * task.query.bound).tolist()
    return Message(RecordDict(), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    with current_task(Scoring, _OTHER_REQUEST) as task:
        study, site = _read(context)
        rows = site.rows(study.label, held_out=True)
        predicted = model.predictions(study, _arrays(task, study), site, rows)
    query, labels = task.query, site.columns[study.label.name][rows]

    def vector(place: int) -> np.ndarray:
        own = task.outcome.attempt(rows[place], query.vector, predicted[place], labels[place], {})
        return query.blank() if own is None else own

    places, weights = range(len(rows)), row_weights(site.persons[rows])
    task.total = query.bounded_sum(lambda piece: [*map(vector, places[piece])], weights)
    return Message(RecordDict(), reply_to=message)


def _arrays(task: Task[Any], study: Study) -> dict[str, np.ndarray]:
    shapes = model.shapes(study)
    if any(np.shape(task.arrays.get(name, 0)) != shape for name, shape in shapes.items()):
        raise Unsuitable(_OTHER_REQUEST)
    return {name: task.arrays[name].astype(np.float64) for name in shapes}


def _read(context: Context) -> tuple[Study, Site]:
    study = Study.from_config(context.run_config)
    site = read_site(file := site_file(context, study), study)
    if site.faults:
        text = f"{file.path} has {len(site.faults):,} bad cells or rows. flwr-mvu check names them."
        say_once_a_run(context, "faults", text)
    return study, site


def _is_simulated(context: Context) -> bool:
    return context.node_config.keys() == {"partition-id", "num-partitions"}


def site_file(context: Context, study: Study) -> SiteFile:
    """The server chooses neither the file of a real node, nor the ids of one with a limit."""
    own = {key: str(value) for key, value in context.node_config.items()}
    if _is_simulated(context):
        files = site_files(str(context.run_config.get("data", "")))
        place = checks.integer(
            "partition-id", context.node_config["partition-id"], 0, len(files) - 1
        )
        return SiteFile(files[place], study.person)
    if "data" not in own:
        raise ValueError("this node names no file. Add data='FILE.csv' to its node config.")
    if "person" not in own and own.keys() & {"mvu-epsilon", "mvu-unit"}:
        raise ValueError(
            "a node with a limit names its own column of ids, or the server could choose one that "
            f"protects less. Add person={study.person!r} to its node config."
        )
    decimal = own.get("decimal") and checks.choice("decimal", own["decimal"], (".", ","))
    path = Path(own["data"]).expanduser().absolute()
    return SiteFile(path, own.get("person", study.person), decimal or "", own.get("encoding", ""))


def _check_folder(context: Context) -> None:
    files = len(site_files(str(context.run_config.get("data", ""))))
    if {context.node_config["num-partitions"], context.run_config.get("num-nodes")} != {files}:
        raise ValueError(
            f"the folder has {files} files, so set num-nodes = {files} and give flwr run "
            f"--federation-config num-supernodes={files}."
        )
