import contextlib
import json
import sqlite3
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_mvu import Budget, GaussianMechanism, MVUMechanism, MVUMod, cli
from flwr_mvu.accounting.bounds.renyi import ORDERS, to_epsilon
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.database import LedgerError, file_uri
from flwr_mvu.accounting.ledger import open_ledger, read_ledger
from flwr_mvu.accounting.spend import Entry, OutOfBudget, Scheme, total_cost
from tests.flower.fakes import add_one, context, never_called, request

BUDGET = Budget(4)
MECHANISM = GaussianMechanism.for_budget(BUDGET, reports=3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "it's a #1 ledger?.db"


def report(path, mechanism=MECHANISM, handler=add_one, **node_config):
    """Each call is a restart: a new mod, state and node id."""
    where = context(node=np.random.default_rng().integers(99), **node_config)
    reply = MVUMod(mechanism, BUDGET, ledger=path)(request(), where, handler)
    return reply.error.reason if reply.has_error() else "sent"


def test_the_budget_survives_restarts(path, caplog):
    assert [report(path) for _ in range(3)] == ["sent"] * 3
    assert "out of privacy budget" in report(path, handler=never_called)
    assert "this run only" not in caplog.text


def test_the_node_configs_ledger_comes_first(path, tmp_path):
    replies = [report(tmp_path / f"{i}.db", mvu_ledger=str(path), partition_id=i) for i in range(4)]
    assert replies.count("sent") == 3
    assert list(tmp_path.iterdir()) == [path]


def test_simulated_nodes_share_a_file_but_not_a_budget(path):
    assert {report(path, partition_id=node) for node in (0, "'; DROP TABLE spend") * 3} == {"sent"}


@pytest.mark.parametrize("operator_first", [False, True])
def test_one_file_under_both_names_is_one_budget(path, operator_first, capsys):
    ways = [{}, {"mvu_ledger": str(path)}][:: -1 if operator_first else 1]
    replies = [report(path, partition_id=3, **way) for way in ways for _ in range(2)]
    assert replies.count("sent") == 3
    cli.ledger(path, as_json=True)
    assert {each["reports"] for each in json.loads(capsys.readouterr().out)["accounts"]} == {3}


def test_a_disk_without_hard_links_keeps_the_budget(path, monkeypatch):
    def unsupported(*_):
        raise PermissionError("Operation not permitted")

    monkeypatch.setattr("os.link", unsupported)
    assert [report(path) for _ in range(4)].count("sent") == 3


def test_a_unc_path_gives_a_uri_that_sqlite_accepts(path):
    assert file_uri(PureWindowsPath(r"\\host\share\a.db")) == "file:////host/share/a.db"
    report(path)
    doubled = Path(f"/{path}")  # POSIX's nearest form.
    assert file_uri(doubled).startswith("file:////")
    assert list(read_ledger(doubled)) == [""]


def test_a_folder_that_cannot_be_made_is_named(path, caplog):
    path.touch()
    assert "cannot use its ledger" in report(path / "a.db", handler=never_called)
    assert "Choose a folder" in caplog.text


def test_a_failed_handler_costs_nothing(path):
    assert "handler failed" in report(path, handler=lambda *_: 1 / 0)
    assert not path.exists()


def test_mechanisms_compose_and_the_command_shows_the_total(path, capsys):
    other = MVUMechanism.for_budget(BUDGET, reports=7, adjacency="zero-out")
    assert [report(path), report(path, other), report(path, other)] == ["sent"] * 3
    expected = MECHANISM.rdp(ORDERS, dimension=3) + 2 * other.rdp(ORDERS, dimension=3)
    assert total_cost(read_ledger(path)[""].values()).rdp == pytest.approx(expected)
    cli.ledger(path, as_json=True)
    [account] = json.loads(capsys.readouterr().out)["accounts"]
    assert (account["reports"], account["adjacency"]) == (3, "zero-out")
    assert MECHANISM.epsilon(dimension=3) < account["epsilon"] < 4
    cli.ledger(path)
    assert "zero-out" in capsys.readouterr().out
    assert "bounds nothing under replace" in report(path, handler=never_called)


def test_the_first_entry_fixes_the_renyi_order_for_good(path):
    """The second curve fits only at high orders, and the first has chosen a low one."""
    low, high = np.where(ORDERS < 100, 0.01, 0.1), np.where(ORDERS < 100, 9, 0.01)
    first, second = (
        Entry(Scheme(name, 1, "client", "replace", 1, 0), Cost(rdp))
        for name, rdp in (("z", low), ("a", high))
    )
    for report, budgets in [(first, [BUDGET]), (second, []), (first, [])]:
        with open_ledger(path, "", "run") as balance:
            balance.account.entries[report.scheme] = balance.account.after(report, budgets, None)
    with open_ledger(path, "", "run") as balance:
        account = balance.account
        assert to_epsilon(total_cost(account.entries.values()).rdp, BUDGET.delta) < 1
        with pytest.raises(OutOfBudget):
            account.after(second, [BUDGET], None)


def test_processes_cannot_overspend_together(path):
    code = (
        "import sys; from tests.flower.fakes import *; from flwr_mvu import *\n"
        "mechanism = GaussianMechanism.for_budget(Budget(4), 40)\n"
        "mod = MVUMod(mechanism, Budget(4), ledger=sys.argv[1]); print(flush=True); input()\n"
        "print(sum(mod(request(), context(), add_one).has_content() for _ in range(30)))"
    )
    options = {"cwd": Path(__file__).parents[3], "text": True, "stdin": -1, "stdout": -1}
    nodes = [subprocess.Popen([sys.executable, "-c", code, path], **options) for _ in range(3)]
    for node in nodes:
        node.stdout.readline()
    for node in nodes:
        print(file=node.stdin, flush=True)
    assert sum(int(node.communicate()[0]) for node in nodes) == 40


def edit(statement):
    def change(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return change


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"not a database" * 99),
        lambda path: path.write_bytes(path.read_bytes()[:5000]),
        edit("UPDATE spend SET reports = 0"),
        edit("UPDATE spend SET account = 'other'"),
        edit("DROP TABLE spend"),
        edit("PRAGMA user_version = 4"),
    ],
)
def test_an_unreadable_ledger_stops_the_node_and_is_left_alone(path, damage):
    report(path)
    damage(path)
    content = path.read_bytes()
    assert "cannot use its ledger" in report(path, handler=never_called)
    assert path.read_bytes() == content


@given(data=st.data())
def test_random_damage_is_refused_or_changes_nothing(path, data):
    path.unlink(missing_ok=True)
    report(path)
    content, spent = bytearray(path.read_bytes()), total_cost(read_ledger(path)[""].values()).rdp
    occupied = np.flatnonzero(content).tolist()
    # The file holds random bytes, so what is drawn must not depend on it.
    for place in data.draw(st.lists(st.integers(0, 2**16), min_size=1, max_size=3)):
        content[occupied[place % len(occupied)]] = data.draw(st.integers(0, 255))
    path.write_bytes(content)
    with contextlib.suppress(LedgerError):
        assert np.array_equal(total_cost(read_ledger(path)[""].values()).rdp, spent)
