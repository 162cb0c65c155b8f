"""No mishap may waste a site's budget. Each one strikes a study at each exchange in turn."""

import errno
import os
import shutil
import sqlite3
from collections import defaultdict
from contextlib import suppress

import pytest

from flwr_mvu.accounting import ledger
from flwr_mvu.flower.records import read_request
from flwr_mvu.mechanisms.masking.keys import write_new_key
from tests.flower.fakes import Grid, is_hello
from tests.study.sites import COLUMNS, FILES, Federation, client

pytestmark = pytest.mark.usefixtures("no_waiting")
ROUNDS = 2
PLANNED = {"statistics": 1, "training": ROUNDS, "evaluation": 1}


class Killed(BaseException):
    pass


def federation(folder, secure=False, **settings):
    small = {"sites": 3, "persons": 40, "mvu_rounds": ROUNDS} | settings
    found = Federation(folder, mvu_secure_sum=secure, **small)
    return found.pin_keys() if secure else found


class Unlucky(Grid):
    """From the exchange `at` on, `mishap` happens. `left` has the payloads that left a site."""

    mishap, at, exchanges, left, patches = "", None, 0, None, None

    def get_node_ids(self):
        away = {"a site drops out": 1, "all sites drop out": 3}.get(self.mishap, 0)
        return list(self.apps)[away if self.exchanges > self.at else 0 :]

    def send_and_receive(self, messages, timeout=None):
        mishap = self.mishap if self.exchanges == self.at else ""
        self.exchanges += 1
        if mishap == "the server's disk fills":
            self.patches.setattr("flwr_mvu.aggregation.checkpoint.atomic_write", full_disk)
            self.patches.setattr("flwr_mvu.study.report.results.atomic_write", full_disk)
        for place, message in enumerate(messages):
            node = message.metadata.dst_node_id
            if mishap == "the server dies as it sends" and place == 1:
                self.die()
            if node not in self.get_node_ids() or (mishap == "a request is lost" and not place):
                continue
            with pytest.MonkeyPatch.context() as on_the_node:
                if self.mishap == "a site's disk fills" and self.exchanges > self.at:
                    is_full = node == next(iter(self.apps))
                    on_the_node.setattr(ledger, "write", full_ledger if is_full else ledger.write)
                [reply] = super().send_and_receive([message])
            if reply.has_content() and not is_hello(message):
                share, site = read_request(message.content).share, self.contexts[node].node_config
                self.left[site["data"], share].update(reply.content["mvu"]["payloads"])
            if not (mishap == "a reply is lost" and not place):
                yield reply
        if mishap == "the server dies as it receives":
            self.die()

    def die(self):
        self.patches.setattr("flwr_mvu.aggregation.checkpoint.Checkpoint.save", lambda _: None)
        raise Killed


def full_disk(path, private=False):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def full_ledger(*_):
    raise sqlite3.OperationalError("database or disk is full")


def run(sites, mishap="", at=10**9, left=None):
    """Return the number of exchanges. The run may fail."""
    grid = sites.grid(kind=Unlucky)
    grid.mishap, grid.at, grid.left = mishap, at, defaultdict(set) if left is None else left
    with pytest.MonkeyPatch.context() as grid.patches, suppress(Killed, RuntimeError, OSError):
        sites.run(grid=grid)
    return grid.exchanges


def assert_whole(sites, metrics):
    assert (metrics["rounds"], metrics["sites"], metrics["sites_evaluated"]) == (ROUNDS, 3, 3)
    assert not [text for text in metrics["cautions"] if text.startswith("Only")]
    assert sites.reports() == [PLANNED] * 3
    assert metrics["epsilon"] == pytest.approx(sites.spent(), rel=1e-9)
    assert sites.spent() <= 8


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("mishap", "needs_a_resume"),
    [
        ("the server dies as it sends", True),
        ("the server dies as it receives", True),
        ("the server's disk fills", True),
        ("a site drops out", True),
        ("all sites drop out", True),
        ("a site's disk fills", None),
        ("a request is lost", False),
        ("a reply is lost", False),
    ],
)
def test_a_study_ends_whole_whichever_exchange_fails(mishap, needs_a_resume, secure, tmp_path):
    exchanges = run(federation(tmp_path, secure))
    assert exchanges == 2 + sum(PLANNED.values()) + secure
    for at in range(exchanges):
        (folder := tmp_path / str(at)).mkdir()
        sites, left = federation(folder, secure), defaultdict(set)
        run(sites, mishap, at, left)
        if is_unfinished := not (sites.output / "metrics.json").exists() or any(
            sites.output.glob("unfinished*")
        ):
            run(sites, left=left)
        assert needs_a_resume in (is_unfinished, None), at
        assert sorted(path.name for path in sites.output.glob("*.*")) == sorted(FILES), at
        assert_whole(sites, sites.results())
        assert {key: len(payloads) for key, payloads in left.items()} == {
            (node["data"], share): count for node in sites.nodes for share, count in PLANNED.items()
        }


def test_settings_are_compared_by_meaning(tmp_path):
    run(sites := federation(tmp_path), "the server dies as it receives", 3)
    spent, config = sites.reports(), sites.config
    for key, value in [("mvu-epsilon", 7.5), ("label", "ward"), ("columns.ill", "yes, no")]:
        sites.config = config | {key: value}
        with pytest.raises(ValueError, match=f"nothing was spent. It has {key} = "):
            sites.run()
    assert sites.reports() == spent
    same = {"mvu-epsilon": 8, "mvu-delta": "1e-5", "output": f"{config['output']}/./"}
    sites.config = config | same | {"columns.age": "0.0  to 1e2", "label": "Ill", "num-nodes": "3"}
    assert COLUMNS["age"] == "0 to 100"
    assert_whole(sites, sites.run())


@pytest.mark.parametrize("cure", ["move the file", "name the file"])
def test_a_study_resumes_in_another_folder(cure, tmp_path):
    run(sites := federation(tmp_path), "the server's disk fills", 5)
    sites.config["output"] = str(elsewhere := tmp_path / "elsewhere")
    with pytest.raises(RuntimeError, match=r"nothing was spent.*mvu-checkpoint"):
        sites.run()
    if cure == "move the file":
        shutil.move(sites.output / "unfinished.npz", elsewhere)
    else:
        sites.config["mvu-checkpoint"] = str(sites.output / "unfinished.npz")
    assert_whole(sites, sites.run())


def test_results_that_could_not_be_written_need_no_site(tmp_path, monkeypatch):
    sites = federation(tmp_path)
    with monkeypatch.context() as patches, pytest.raises(OSError, match="Make room"):  # noqa: PT012
        patches.setattr("flwr_mvu.study.report.results.atomic_write", full_disk)
        sites.run()
    assert_whole(sites, sites.run(grid=Grid([])))


@pytest.mark.parametrize("secure", [False, True])
def test_a_study_goes_on_without_a_site_that_never_returns(secure, tmp_path):
    run(sites := federation(tmp_path, secure, mvu_rounds=6), "a site drops out", 4 + secure)
    del sites.nodes[0]
    with pytest.raises(RuntimeError, match="only 2 of 3"):
        sites.run()
    sites.config["num-nodes"] = 2
    metrics = sites.run()
    assert (metrics["rounds"], metrics["sites_evaluated"]) == (6 - secure, 2)
    assert "Only 2 of 3 sites" in metrics["cautions"][0]
    assert sites.spent() <= metrics["epsilon"] * (1 + 1e-9) <= 8.000001


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("at", range(2, 6))
def test_a_site_that_has_lost_its_ledger_is_not_taken_to_remember(at, secure, tmp_path):
    """It would answer anew, so that one request would have two replies."""
    sites, left = federation(tmp_path, secure), defaultdict(set)
    run(sites, "the server dies as it receives", at, left)
    sites.ledgers[0].unlink()
    run(sites, left=left)
    sent = {share: len(left[sites.nodes[0]["data"], share]) for share in PLANNED}
    weights = {"statistics": 0.1, "training": 0.7 / ROUNDS, "evaluation": 0.2}
    assert sum(weights[share] * count for share, count in sent.items()) <= 1 + 1e-9


def during(exchange, act):
    """Return a node that does something else before it answers a message of this number."""
    seen = []

    def node(message, where):
        seen.append(message)
        if len(seen) == 3 * exchange + 1:
            act()
        return client(message, where)

    return node


@pytest.mark.parametrize("exchange", [2, 3, 5])
def test_a_second_study_that_starts_meanwhile_spends_nothing(exchange, tmp_path):
    """At first the other would still fit beside what has been spent, but not beside the plan."""
    first, second = federation(tmp_path), federation(tmp_path, mvu_epsilon=3.0, mvu_on_top=True)
    second.config["output"], second.runs = str(tmp_path / "second"), 7

    def start_the_second():
        with pytest.raises(RuntimeError, match=r"nothing was spent.*another run has reserved"):
            second.run()

    assert_whole(first, first.run(during(exchange, start_the_second)))


@pytest.mark.parametrize("exchange", range(6))
def test_one_study_started_twice_ends_once(exchange, tmp_path):
    sites = federation(tmp_path)
    with suppress(RuntimeError):
        sites.run(during(exchange, sites.run))
    assert sites.reports() == [PLANNED] * 3
    assert list(sites.output.rglob("metrics.json"))


def test_a_run_that_died_unspent_frees_its_reservation_in_time(tmp_path, monkeypatch):
    run(sites := federation(tmp_path), "the server dies as it receives", 1)
    shutil.rmtree(sites.output)
    with pytest.raises(RuntimeError, match="try again in 10 minute"):
        sites.run()
    now = ledger.time.time()
    monkeypatch.setattr(ledger.time, "time", lambda: now + ledger.RESERVED_SECONDS + 1)
    assert_whole(sites, sites.run())


@pytest.mark.parametrize("secure", [False, True])
def test_a_study_that_does_not_fit_at_one_site_spends_nothing_at_any(secure, tmp_path):
    sites = federation(tmp_path, secure, mvu_epsilon=3.0)
    sites.run()
    for path in sites.ledgers[1:]:
        path.unlink()
    sites.config["mvu-epsilon"] = 8.0
    with pytest.raises(RuntimeError, match=r"spent\. Node 11: this node is out of privacy budget"):
        sites.run()
    assert sites.reports() == [PLANNED, {}, {}]


def with_another_key(sites, folder):
    (folder / "1.key").unlink()
    write_new_key(folder / "1.key")


SET_UP_WRONGLY = {
    "That is the key of node 11": with_another_key,
    "Node 11: this node's mvu-members does not list": lambda sites, folder: sites.nodes[1].update(
        {"mvu-members": str(shortened(folder / "members"))}
    ),
    "Node 11: this node cannot read its keys": lambda _, folder: (folder / "1.key").write_text("?"),
    "Node 11: this node cannot use its ledger": lambda sites, _: sites.ledgers[1].write_text("?"),
    "cannot use its ledger": lambda sites, _: sites.nodes[1].update(
        {"mvu-ledger": f"{sites.files[1]}/ledger.db"}
    ),
    "Node 11: .*only with mvu-key": lambda sites, _: sites.nodes[1].pop("mvu-key"),
    "Node 11: .*requires mvu-colluders=2": lambda s, _: s.nodes[1].update({"mvu-colluders": 2}),
}


def shortened(members):
    members.with_name("few").write_text(members.read_text().partition("\n")[2])
    return members.with_name("few")


@pytest.mark.parametrize("cause", SET_UP_WRONGLY)
def test_a_site_that_is_set_up_wrongly_stops_the_study_and_blocks_no_later_one(cause, tmp_path):
    sites = federation(tmp_path, secure=True)
    node, key = dict(sites.nodes[1]), (tmp_path / "1.key").read_text()
    SET_UP_WRONGLY[cause](sites, tmp_path)
    with pytest.raises(RuntimeError, match=f"nothing was spent.*{cause}"):
        sites.run()
    sites.ledgers[1].unlink(missing_ok=True)
    assert sites.reports() == [{}] * 3
    sites.nodes[1], sites.config["output"] = node, str(tmp_path / "later")
    (tmp_path / "1.key").write_text(key)
    assert_whole(sites, sites.run())
