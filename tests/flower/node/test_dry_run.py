"""A dry run shows what a node would answer, and releases and spends nothing."""

from flwr.app import Message, MetricRecord, RecordDict

from flwr_mvu import GaussianMechanism, MVUMod
from flwr_mvu.flower import simulation
from flwr_mvu.flower.node.compute import vectors_of
from flwr_mvu.flower.node.dry_run import dry_run
from flwr_mvu.flower.node.prepare import prepare
from flwr_mvu.protocol.refusals import RefusalCode, code_of
from tests.flower.fakes import add_one, context, payloads, request

MOD = MVUMod(GaussianMechanism(9.0))


def test_the_examiner_sees_the_sum_and_the_server_gets_a_refusal(tmp_path):
    ledger = tmp_path / "spend.db"
    where = context(mvu_epsilon=9.0, mvu_ledger=str(ledger))
    seen = []

    def examine(node, asked, message, handler):
        task, _ = prepare(node, asked, message)
        seen.append(vectors_of(task, node.update, message, where, handler).tolist())

    with dry_run(examine):
        reply = MOD(request(), where, add_one)
    assert seen == [[[1, 1, 1]]]
    assert code_of(reply.error.reason) == RefusalCode.DRY_RUN
    assert not ledger.exists()

    assert payloads(MOD(request(), where, add_one))
    assert len(seen) == 1


def test_a_node_is_real_in_a_dry_run_and_only_there():
    with dry_run():
        assert not simulation.is_simulated({})
    assert simulation.is_simulated({})


def test_only_an_exact_reply_that_leaves_is_noted_in_the_ledger(tmp_path):
    def exact_loss(message, _):
        return Message(RecordDict({"metrics": MetricRecord({"loss": 0.25})}), reply_to=message)

    ledger = tmp_path / "spend.db"
    where = context(mvu_epsilon=9.0, mvu_ledger=str(ledger), mvu_block_metrics=False)
    with dry_run():
        assert MOD(request(kind="evaluate"), where, exact_loss).content["metrics"]["loss"] == 0.25
    assert not ledger.exists()
    MOD(request(kind="evaluate"), where, exact_loss)
    assert ledger.exists()
