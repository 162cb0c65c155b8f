"""A message reads only its own rows of a ledger, and damage still never hides one."""

import contextlib
import shutil
import sqlite3
from collections import Counter

import numpy as np
import pytest

from flwr_mvu import GaussianMechanism
from flwr_mvu.accounting import database, integrity
from flwr_mvu.accounting.ledger import WHOLE_NODE, Session, open_ledger, read_ledger, read_runs
from flwr_mvu.accounting.recovery import LedgerError
from flwr_mvu.accounting.spend import Entry, Scheme
from tests.accounting.test_ledger_file import edit

SCHEME = Scheme("GaussianMechanism()", 3, "client", "replace", batches=1, devices=0)
REPORT = Entry(SCHEME, GaussianMechanism(5.0).cost(3), accountant="tight")
NODES = [f"{number:02}".ljust(500, ".") for number in range(12)]
"""Names so long that a few of them fill a page of an index."""
PAGE = 4096


def report(path, name=WHOLE_NODE, run="run", request="request", entry=REPORT):
    with open_ledger(path, name, run, run, [request]) as balance:
        for account in (balance.account, balance.run):
            account.entries[entry.scheme] = account.after(entry, budgets=[], batch=None)
        balance.answered.add(request)
        balance.session = Session("token", request=request, reply=b"reply")


def seen_by(path, name):
    """Return all that the node would go by in its next message."""
    with open_ledger(path, name, "run", "run", ["request"], writes=False) as balance:
        entries = balance.account.to_text(), balance.run.to_text()
        return entries, len(balance.account.stored), balance.answered, balance.session


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.db"


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    """The bytes of a shared ledger after each node's report."""
    path = tmp_path_factory.mktemp("shared") / "ledger.db"
    contents = []
    for name in NODES:
        report(path, name)
        contents.append(path.read_bytes())
    return contents


@pytest.fixture
def shared(path, stages):
    path.write_bytes(stages[-1])
    return path


@pytest.fixture
def work(monkeypatch):
    """Counts the steps of SQLite's virtual machine, and the checks of a whole file."""
    counts = Counter()
    connect = database._connect

    def counting(*arguments):
        connection = connect(*arguments)
        connection.set_progress_handler(lambda: counts.update(["steps"]), 10)
        connection.set_trace_callback(lambda sql: counts.update(checks="integrity_check" in sql))
        return connection

    monkeypatch.setattr(database, "_connect", counting)
    return counts


@pytest.mark.parametrize("grows", ["name", "run", "request"])
def test_a_message_takes_no_more_steps_after_ten_times_the_nodes_runs_or_rounds(path, work, grows):
    steps = []
    checks = []
    for number in range(110):
        work.clear()
        report(path, **{grows: str(number)})
        steps.append(work["steps"])
        checks.append(work["checks"])
    early = slice(10, 20)
    late = slice(100, 110)
    assert np.median(steps[late]) <= 1.05 * np.median(steps[early])
    assert sum(steps[60:]) <= 1.5 * sum(steps[10:60])  # The checks of the whole file count here.
    assert 2 <= sum(checks) <= len(checks) / 6


def test_refusals_do_not_repeat_a_check(shared, work):
    edit(shared, "VACUUM; DROP INDEX spend_twin")
    for _ in range(3):
        with pytest.raises(ValueError, match="refused"), open_ledger(shared, NODES[0], "run"):
            raise ValueError("refused")
    assert work["checks"] == 1


def test_a_node_counts_the_whole_nodes_entries_in_their_order_and_no_others(path):
    for name, dimension in [("1", 9), (WHOLE_NODE, 8), ("10", 7), ('1"', 6), ("1", 5)]:
        report(path, name, entry=Entry(SCHEME._replace(dimension=dimension), REPORT.cost))
    for name, dimensions in [("1", [9, 8, 5]), ("2", [8]), (WHOLE_NODE, [9, 8, 7, 6, 5])]:
        with open_ledger(path, name, "run") as balance:
            assert [entry.scheme.dimension for entry in balance.account.stored] == dimensions


def damaged_forms(page, earlier_page):
    """Yield a page as a disk may leave it. SQLite reads most of these without a complaint."""
    yield bytes(PAGE)
    if earlier_page and earlier_page != page:
        yield earlier_page  # A write was lost.
    cells = int.from_bytes(page[3:5])
    if cells:
        yield page[:3] + (cells - 1).to_bytes(2) + page[5:]
    for name in (NODES[3], NODES[-1]):
        if name.encode() in page:
            yield page.replace(name.encode(), b"9" + name[1:].encode())


def test_no_damaged_page_changes_what_a_node_sees(shared, stages):
    names = NODES[3], NODES[-1]
    truth = {name: seen_by(shared, name) for name in names}
    whole = stages[-1]
    outcomes = Counter()
    for start in range(PAGE, len(whole), PAGE):
        end = start + PAGE
        for page in damaged_forms(whole[start:end], stages[-2][start:end]):
            shared.write_bytes(whole[:start] + page + whole[end:])
            for name in names:
                try:
                    assert seen_by(shared, name) == truth[name]
                    outcomes["same"] += 1
                except LedgerError:
                    outcomes["refused"] += 1
    assert min(outcomes["same"], outcomes["refused"]) > 50


def hide_the_last_tables(path):
    """Leave the schema with the table of spend and its indexes. No page is freed."""
    edit(path, "PRAGMA writable_schema = ON; DELETE FROM sqlite_master WHERE tbl_name != 'spend'")


def change_a_type(path):
    """Under this type, SQLite would search for the number 3, and never find the text."""
    path.write_bytes(path.read_bytes().replace(b"spend (account TEXT", b"spend (account TEXU"))


@pytest.mark.parametrize(
    "damage",
    [
        hide_the_last_tables,
        change_a_type,
        lambda path: edit(path, "UPDATE spend SET account = 'other' WHERE account = '3'"),
        lambda path: edit(path, "DELETE FROM spend WHERE account = '3'"),
        lambda path: edit(path, "UPDATE bounds SET accountant = CAST(accountant AS BLOB)"),
    ],
)
def test_damage_on_which_both_indexes_agree_is_refused_at_once(shared, damage):
    report(shared, "3")
    damage(shared)
    content = shared.read_bytes()
    for use in (seen_by, report):
        with pytest.raises(LedgerError, match="damaged"):
            use(shared, "3")
    assert shared.read_bytes() == content


def test_damage_that_no_message_reads_stops_all_writes_in_time(shared):
    edit(shared, f"UPDATE spend SET reports = 0 WHERE account = '{NODES[0]}'")
    for read in (read_ledger, read_runs):
        with pytest.raises(LedgerError, match="checksum"):
            read(shared)
    with contextlib.suppress(LedgerError):
        for _ in range(shared.stat().st_size // PAGE // integrity._PAGES_FOR_EACH_WRITE + 1):
            report(shared, NODES[1])
    for name in NODES:
        with pytest.raises(LedgerError, match="checksum"):
            report(shared, name)


def test_an_older_ledger_is_checked_whole_until_its_first_write(path, work, request):
    shutil.copyfile(request.config.rootpath / "tests/formats/v1/ledger.db", path)
    before = seen_by(path, WHOLE_NODE)
    with open_ledger(path, WHOLE_NODE, "run"):
        assert work["checks"] == 2
    assert seen_by(path, WHOLE_NODE) == before
    assert work["checks"] == 2
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)
