"""The node's loop, with real workers, against a server that the test plays."""

import contextlib
import io
import sqlite3
import time
import zipfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Envelope
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node import records, service, worker
from flwr_mvu.deploy.node.line import News
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.flower.records import with_request
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, code_of
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import to_text
from flwr_mvu.reports.audit import REPLY, AuditEvent
from flwr_mvu.study.questions import cohort_query
from flwr_mvu.study.settings.study import Study
from tests.deploy.gateway import reply_to
from tests.deploy.helpers import STUDY, federation_in, raw_app

NODE = 7
with_exact_replies = pytest.mark.parametrize("local", [{"mvu-block-metrics": False}], indirect=True)


class Killed(BaseException):
    pass


class Server:
    """It stands in for the node's `Line`."""

    def __init__(self, site, monkeypatch):
        self.site, self.apps, self.inbox, self.pushed, self.dies_in = site, {}, [], [], None
        monkeypatch.setattr(service, "Line", lambda *_, **__: self)
        self.node, self.node_id = service.Service(site), NODE
        self.clock_lead, self.has_copy = 0.0, False

    def ask(self, run, bundle, content=None):
        set_identity(run, 1)
        self.apps[run] = bundle
        message = Message(content or RecordDict(), NODE, "query", ttl=3600)
        message.metadata.created_at -= self.clock_lead
        self.sent = Envelope.of(message)
        self.inbox.append(self.sent._replace(objects={}))
        self.node.step()
        return self.last

    @property
    def last(self):
        """The content of the last reply, or the code of its refusal."""
        reply = self.pushed[-1]
        return (
            code_of(reply.message.error.reason)
            if reply.message.has_error()
            else reply.open(reply.objects).content
        )

    def restart_node(self):
        self.node.stop()
        self.node, self.dies_in = service.Service(self.site), None
        self.node.resume()

    def sign_on(self):
        return self.clock_lead

    sign_off = sign_on

    def poll(self, runs, dropped):
        return News(self.inbox.pop() if self.inbox else None)

    def app_of(self, run):
        return self.apps[run].content, self.apps[run].overrides, False

    def objects_of(self, _):
        if self.dies_in == "objects_of":
            raise Killed
        return self.sent.objects

    def push(self, reply):
        if self.dies_in == "push":
            raise Killed
        self.pushed.append(reply)


@pytest.fixture
def local(tmp_path, request):
    return federation_in(tmp_path, 1, **getattr(request, "param", {}))


@pytest.fixture
def server(local, monkeypatch):
    yield (server := Server(local.sites[0], monkeypatch))
    server.node.stop()


def workers():
    return [
        each for each in psutil.Process().children() if "spawn_main" in " ".join(each.cmdline())
    ]


def question(study=None):
    query = Columns({"age": Number(0, 65)}, False)
    text = to_text(cohort_query(Study.from_config(study.config).prediction) if study else query)
    return with_request(RecordDict(), Request(question=text, batch=-1, public_seed=1))


@with_exact_replies
def test_an_app_runs_only_while_it_is_approved_and_loses_nothing(local, server, tmp_path):
    app, mark = raw_app(tmp_path)
    bundle, refused = Bundle.build(app, {}), RefusalCode.NOT_APPROVED
    assert (server.ask(1, bundle), mark.exists(), workers()) == (refused, False, [])
    local.approve(bundle)
    assert [server.ask(1, bundle)["all"]["seen"] for _ in range(2)] == [1, 2]
    assert mark.read_text() == "imported\n"  # One worker has served both.

    # Neither the time that it took nor an exception's text is in a reply.
    assert server.pushed[-1].message.metadata.created_at == server.sent.message.metadata.created_at
    failed = server.ask(1, bundle, RecordDict({"fail": ConfigRecord()}))
    assert failed == RefusalCode.OUTSIDE_THE_MOD

    workers()[0].kill()
    assert server.ask(1, bundle)["all"]["seen"] == 3
    for count, server.dies_in in enumerate(["objects_of", "push"], start=4):
        with pytest.raises(Killed):
            server.ask(1, bundle)
        server.restart_node()
        server.node.step()
        assert server.last["all"]["seen"] == count

    server.site.withdraw(bundle.id)
    assert server.ask(1, bundle) == refused
    kinds = "offer refusal approval reply reply refusal reply reply reply withdrawal refusal"
    assert [event.kind for event in server.site.records.audit()] == kinds.split()
    sizes = [event.size for event in server.site.records.audit() if event.kind[:2] == "re"]
    assert sizes == [sum(map(len, reply.objects.values())) for reply in server.pushed]


def test_a_reply_that_is_not_the_mods_stays_on_the_node(local, server, tmp_path):
    local.approve(bundle := Bundle.build(raw_app(tmp_path)[0], {}))
    assert server.ask(1, bundle) == RefusalCode.OUTSIDE_THE_MOD


_SLOW_FOR_ONE_PERSON = """
import time
from flwr.clientapp import ClientApp
from flwr_mvu import MVUMod, example_statistics_reply

app = ClientApp(mods=[MVUMod()])

class Rows(list):
    def __getitem__(self, row):
        time.sleep(600)

@app.query()
def query(message, context):
    return example_statistics_reply(message, Rows([{}]), persons=["a"])
"""


def test_a_question_whose_worker_is_killed_stays_charged(local, server, tmp_path, monkeypatch):
    app, _ = raw_app(tmp_path)
    (app / "raw_client.py").write_text(_SLOW_FOR_ONE_PERSON)
    settings = "mvu-epsilon = 1.0\nmvu-examples = 9\nmvu-statistics-share = 1.0\n"
    with (app / "pyproject.toml").open("a") as project:
        project.write(f'{settings}mvu-unit = "person"\n')
    local.approve(bundle := Bundle.build(app, {}))

    def now():
        """The message's time is up once the ledger has been charged."""
        return time.time() + 10**6 * bool(server.site.statement().epsilon)

    clock = SimpleNamespace(time=now, monotonic=time.monotonic, sleep=time.sleep)
    monkeypatch.setattr(service, "time", clock)
    assert server.ask(1, bundle, question()) == RefusalCode.UNFINISHED
    assert 0.9 < server.site.statement().epsilon == server.site.records.audit()[-1].spend


@with_exact_replies
def test_no_reply_leaves_without_its_line_in_the_log(local, server, tmp_path, monkeypatch):
    def on_a_full_disk(*arguments):
        monkeypatch.undo()
        assert not server.pushed
        raise OSError("The disk is full.")

    local.approve(bundle := Bundle.build(raw_app(tmp_path)[0], {}))
    monkeypatch.setattr(server.site.records, "answer", on_a_full_disk)
    assert server.ask(1, bundle)["all"]["seen"] == 1
    assert server.site.records.audit()[-1].note == "not private"


def test_a_reply_waits_for_its_tick(local, server, monkeypatch):
    class Clock:
        now = 1000.123
        monotonic = time = staticmethod(lambda: Clock.now)

        def sleep(seconds):
            Clock.now += seconds

    def work(request, *_):
        Clock.sleep(seconds)
        return service.JobResult.refusing(request, Refusal("done"))

    monkeypatch.setattr(service, "time", Clock)
    monkeypatch.setattr(server.node, "_work", work)
    local.approve(bundle := Bundle.build(STUDY, {}))
    for seconds, leaves in [(0.01, 0.5), (0.49, 0.5), (0.51, 1), (1.7, 2)]:  # noqa: B007
        began = Clock.now
        server.ask(1, bundle)
        assert Clock.now - began == pytest.approx(leaves)


def test_a_study_uses_the_library_the_approved_table_and_one_budget(local, server, tmp_path):
    server.clock_lead = 7200  # By this clock, each request would have expired.
    study = Bundle.build(STUDY, {"mvu-on-top": True})
    with zipfile.ZipFile(buffer := io.BytesIO(study.content), "a") as archive:
        archive.writestr("flwr_mvu/__init__.py", f"open({str(tmp_path / 'ran')!r}, 'w')")
    local.approve(bundle := Bundle.read(buffer.getvalue(), study.overrides))
    Path(server.site.settings.config["data"]).unlink()
    assert "payloads" in server.ask(1, bundle, question(bundle))["mvu"]
    assert server.site.records.audit()[-1].note.startswith("prediction (prediction), statistics: ")
    assert not [*tmp_path.rglob("ran"), *server.site.folder.rglob("*.py")]

    # A new run's id would otherwise get the server a new budget on top.
    spent = server.site.statement().epsilon
    assert server.ask(2, bundle, question(bundle)) == RefusalCode.OUT_OF_BUDGET
    assert 0 < spent == server.site.statement().epsilon
    assert sum(event.spend for event in server.site.records.audit()) == spent


def test_a_wrong_clock_is_named_once(server, capsys):
    server.clock_lead = -360
    server.node._sign_on(), server.node._sign_on()
    assert capsys.readouterr().err.count("clock is 360 s behind the server's") == 1


def test_a_reply_that_no_line_can_carry_says_so_and_counts_as_spent(monkeypatch):
    monkeypatch.setattr(wire, "MAX_MESSAGE_BYTES", 1000)
    set_identity(1, 1)
    request = Envelope.of(Message(RecordDict(), NODE, "query"))
    result = worker._within_limit(request, worker.JobResult(reply_to(request, bytes(1000))))
    assert code_of(result.reply.message.error.reason) == RefusalCode.UNFINISHED
    assert "a message may have 1,000" in result.refusal


def test_the_records_hold_objects_that_are_larger_than_a_row(local, monkeypatch):
    def with_a_low_limit(*arguments, **options):
        db = connect(*arguments, **options)
        db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 1000)
        return db

    connect, stored = sqlite3.connect, local.sites[0].records
    monkeypatch.setattr(sqlite3, "connect", with_a_low_limit)
    monkeypatch.setattr(records, "_ROW_BYTES", 500)
    set_identity(1, 1)
    reply = reply_to(Envelope.of(Message(RecordDict(), NODE, "query")), bytes(range(256)) * 20)
    stored.answer(reply, AuditEvent(REPLY, "app", "name", run="1"), state=None)
    assert stored.unfinished()[1] == reply


def test_only_the_new_objects_of_a_state_are_stored(local):
    stored = local.sites[0].records
    set_identity(1, 1)
    reply = reply_to(Envelope.of(Message(RecordDict(), NODE, "query")))
    state = RecordDict({"fixed": ConfigRecord({"data": bytes(10_000)})})
    sizes = []
    for number in (1, 2, 1):
        state["round"] = ConfigRecord({"number": number})
        change = worker._changed_state(state, stored.state_ids(1, "app"))
        stored.answer(reply, AuditEvent(REPLY, "app", "name", run="1"), change)
        sizes.append(sum(map(len, change.values())))
        assert adapter.inflate(stored.state(1, "app")).object_id == state.object_id
        assert len(stored.state_ids(1, "app")) == 3
    assert sizes[0] > 10_000 > 10 * max(sizes[1:])
    assert worker._changed_state(state, stored.state_ids(1, "app")) is None


def test_only_damaged_records_call_for_a_backup(local, monkeypatch):
    monkeypatch.setattr(records, "_LOCK_SECONDS", 0)
    site = local.sites[0]
    with contextlib.closing(sqlite3.connect(site.folder / "records.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(OSError, match=r"Another program has it open\. Close that\.$"):
            site.records.facts()
    (site.folder / "records.db").write_bytes(b"text" * 1000)
    with pytest.raises(OSError, match=r"backup\. Leave ledger\.db as it is"):
        site.records.facts()
