"""The ledger's file: its creation, and the migration of its older forms."""

import contextlib
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from filelock import FileLock

from flwr_mvu import GaussianMechanism
from flwr_mvu.accounting import database
from flwr_mvu.accounting.ledger import WHOLE_NODE, open_ledger, read_ledger, read_runs
from flwr_mvu.accounting.spend import Entry, Scheme

SCHEME = Scheme("GaussianMechanism()", 3, "example", "add-remove", batches=4, devices=0)
REPORT = Entry(SCHEME, GaussianMechanism(5.0).cost(3), accountant="tight")


def report(path):
    with open_ledger(path, WHOLE_NODE, "run", notes=lambda: {"app": "mine"}) as balance:
        for account in (balance.account, balance.run):
            account.entries[SCHEME] = account.after(REPORT, budgets=[], batch=None)


def stored_entry(path):
    return read_ledger(path)[WHOLE_NODE][SCHEME]


def edit(path, script):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.db"


@pytest.fixture
def no_hard_links(monkeypatch):
    def unsupported(*_):
        raise PermissionError("Operation not permitted")

    monkeypatch.setattr("os.link", unsupported)


def test_writers_that_create_one_ledger_at_once_lose_no_report(path, no_hard_links):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(report, [path] * 6))
    assert stored_entry(path).reports == 6


def test_no_ledger_is_made_while_another_process_holds_the_lock(path, no_hard_links, monkeypatch):
    monkeypatch.setattr(database, "_LOCK_TIMEOUT_SECONDS", 0.1)
    with FileLock(f"{path}.lock"), pytest.raises(database.LedgerError, match="Cannot create"):
        report(path)
    assert not path.exists()


def test_a_ledger_with_only_its_first_table_opens_and_goes_on_with_the_next_pass(path):
    report(path)
    edit(path, "DROP TABLE bounds; DROP TABLE runs; DROP TABLE run_notes; PRAGMA user_version = 1")
    entry = stored_entry(path)
    assert np.array_equal(entry.cost.rdp, REPORT.cost.rdp)
    assert entry.cost.letters.total == np.inf
    assert (entry.accountant, entry.batch_rule) == ("rdp", 1)
    assert read_runs(path) == []

    report(path)
    assert stored_entry(path).reports == SCHEME.batches + 1


def test_a_run_without_notes_has_empty_ones(path):
    report(path)
    assert read_runs(path)[0].notes == {"app": "mine"}
    edit(path, "DROP TABLE run_notes")
    assert read_runs(path)[0].notes == {}


@pytest.mark.parametrize(("fields", "accountant"), [(3, "rdp"), (4, "rdp"), (5, "tight")])
def test_an_entry_with_fewer_fields_keeps_its_divergences(fields, accountant):
    entry = Entry.from_row(REPORT.to_row()[:fields])
    assert np.array_equal(entry.cost.rdp, REPORT.cost.rdp)
    assert (entry.scheme, entry.accountant) == (SCHEME, accountant)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [("DROP TABLE spend", "no such table"), ("PRAGMA user_version = 4", "has version 4")],
)
def test_what_no_earlier_version_wrote_is_refused(path, damage, cause):
    report(path)
    edit(path, damage)
    with pytest.raises(database.LedgerError, match=cause):
        report(path)
