"""A ledger that cannot be used names the true cause, and a crash never lowers its spend."""

import contextlib
import errno
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import GaussianMechanism, LocalGrid, MVUMod, MVUStrategy
from flwr_mvu.accounting import database
from flwr_mvu.accounting.ledger import WHOLE_NODE, Session, open_ledger, read_ledger
from flwr_mvu.accounting.recovery import LedgerError, cure_for
from flwr_mvu.accounting.spend import Entry, Scheme
from tests.flower.fakes import TOY, client_app, never_called, record

SCHEME = Scheme("GaussianMechanism()", 3, "client", "replace", batches=1, devices=0)
REPORT = Entry(SCHEME, GaussianMechanism(5.0).cost(3))


def report(path, times=1, reply=b""):
    for _ in range(times):
        with open_ledger(path, WHOLE_NODE, "run", "session") as balance:
            balance.account.entries[SCHEME] = balance.account.after(REPORT, budgets=[], batch=None)
            balance.session = Session(request="last", reply=reply)


def reports(path):
    return read_ledger(path)[WHOLE_NODE][SCHEME].reports


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.db"


def crash_in_a_report(path, *, written, reply=b""):
    """Leave what a process does that dies with its journal on disk, before it has deleted that.

    A second name keeps SQLite's own journal. `written` says whether the ledger has the new pages.
    """
    journal = Path(f"{path}-journal")
    kept = path.with_name("kept")
    before = path.read_bytes()
    connect = database._connect

    def linking(*arguments):
        connection = connect(*arguments)
        connection.set_trace_callback(lambda sql: sql == "COMMIT" and kept.hardlink_to(journal))
        return connection

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(database, "_connect", linking)
        report(path, reply=reply)
    kept.rename(journal)
    if not written:
        path.write_bytes(before)
    return journal


@pytest.mark.parametrize("written", [False, True])
@pytest.mark.parametrize("reply_bytes", [0, 5_000_000])
def test_the_write_of_a_crash_is_undone_and_that_is_logged(path, caplog, written, reply_bytes):
    report(path, 3)
    journal = crash_in_a_report(path, written=written, reply=bytes(reply_bytes))
    assert reports(path) == 3
    assert not journal.exists()
    assert "copy that once more" in caplog.text


def test_a_write_that_was_torn_is_undone(path):
    report(path, 3)
    before = path.read_bytes()
    crash_in_a_report(path, written=True, reply=bytes(50_000))
    path.write_bytes(path.read_bytes()[:8192] + before[8192:])
    assert reports(path) == 3


@pytest.mark.parametrize(("at_the_crash", "in_the_copy"), [(3, 9), (9, 3), (3, 5)])
def test_a_copy_under_the_journal_of_a_crash_is_refused(path, tmp_path, at_the_crash, in_the_copy):
    backup = tmp_path / "backup.db"
    report(backup, in_the_copy)
    report(path, at_the_crash)
    journal = crash_in_a_report(path, written=True)
    shutil.copyfile(backup, path)
    for use in (reports, report):
        with pytest.raises(LedgerError, match="replaced by a copy"):
            use(path)
    assert path.read_bytes() == backup.read_bytes()
    journal.unlink()
    assert reports(path) == in_the_copy


def test_the_journal_of_a_live_writer_is_left_alone(path):
    report(path)
    with contextlib.closing(sqlite3.connect(path)) as writer:
        writer.execute("DELETE FROM sessions")
        assert reports(path) == 1
        assert Path(f"{path}-journal").exists()


def failure_of(path, **more):
    with pytest.raises(LedgerError) as failure:
        report(path, **more)
    text = str(failure.value)
    assert "restore" not in text
    assert "damaged" not in text
    return text


def test_a_locked_ledger_says_so(path, monkeypatch):
    report(path)
    monkeypatch.setattr(database, "_LOCK_TIMEOUT_SECONDS", 0.01)
    with contextlib.closing(sqlite3.connect(path)) as viewer:
        viewer.execute("BEGIN EXCLUSIVE")
        assert "Close that program" in failure_of(path)
    assert reports(path) == 1


@pytest.mark.parametrize(
    ("hinder", "cause"),
    [
        (lambda connection: connection.execute("PRAGMA max_page_count = 1"), "disk is full"),
        (lambda connection: connection.execute("PRAGMA query_only = ON"), "read-only"),
        (lambda connection: connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 9999), "too large"),
    ],
)
def test_each_of_sqlites_failures_has_its_own_cure(path, monkeypatch, hinder, cause):
    report(path)
    connect = database._connect

    def hindered(*arguments):
        connection = connect(*arguments)
        hinder(connection)
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(database, "_connect", hindered)
        assert cause in failure_of(path, reply=bytes(100_000))
    assert reports(path) == 1


def test_the_systems_failures_and_a_later_version_are_no_damage(path):
    assert "disk is full" in cure_for(OSError(errno.ENOSPC, "No space left on device"))
    assert "read-only" in cure_for(OSError(errno.EROFS, "Read-only file system"))
    report(path)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "upgrade flwr-mvu" in failure_of(path)


def test_a_reply_that_no_ledger_could_store_is_refused_before_its_spend(path, monkeypatch):
    monkeypatch.setattr("flwr_mvu.accounting.ledger.MAX_REPLY_BYTES", 100)
    config = TOY | {"mvu-epsilon": 1.0, "mvu-rounds": 1, "mvu-mechanism": "gaussian"}
    node = {"mvu-epsilon": 1.0, "mvu-ledger": str(path)}
    grid = LocalGrid(client_app(MVUMod(), handler=never_called), [node], config)
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    with pytest.raises(RuntimeError, match=r"stores at most 100\. Lower mvu-bits"):
        MVUStrategy.from_run_config(inner, config).start(grid, record({"w": np.zeros(99)}), 1)
    assert read_ledger(path) == {}
