"""The server states what the ledgers hold, for every mix of shares."""

import pytest

from tests.flower.studies import Study
from tests.flower.test_one_budget import last, spent

pytestmark = pytest.mark.usefixtures("no_waiting")
RUN = {"mvu-epsilon": 3.0, "mvu-rounds": 4, "mvu-examples": 300, "mvu-accountant": "tight"}
SHARES = {
    "training": {},
    "statistics": {"mvu-statistics-share": 0.2},
    "evaluation": {"mvu-evaluation-share": 0.2},
    "evaluations": {"mvu-evaluation-share": 0.2, "mvu-evaluations": 2},
    "all": {"mvu-statistics-share": 0.2, "mvu-evaluation-share": 0.2},
}
KINDS = {
    "plain": {},
    "batches": {"mvu-batches": 3, "mvu-accountant": "rdp"},
    "sampled": {"mvu-sample-rate": 0.5, "mvu-accountant": "rdp"},
    "secure": {"mvu-secure-sum": True},
}


def study_of(config, folder, run_id):
    return Study(config, ledger=folder / "node.db", rows=6, nodes=2, run_id=run_id)


def stated(study):
    """Run the study to its end, and return the last epsilon that it states."""
    if "mvu-statistics-share" in study.config:
        study.statistics()
    result = study.train()
    return last(result.evaluate_metrics_clientapp or result.train_metrics_clientapp)["mvu-epsilon"]


def interrupt_before_the_third_round(study):
    configure = study.strategy.configure_train

    def interrupted(number, *rest):
        if number == 3:
            raise KeyboardInterrupt
        return configure(number, *rest)

    study.strategy.configure_train = interrupted
    with pytest.raises(KeyboardInterrupt):
        stated(study)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shares", SHARES)
def test_a_run_states_the_ledgers_epsilon(shares, kind, tmp_path):
    config = RUN | SHARES[shares] | KINDS[kind]
    epsilon = stated(study_of(config, tmp_path, run_id=1))
    assert epsilon == pytest.approx(spent(tmp_path / "node.db", config), rel=1e-9)
    assert epsilon <= 3


@pytest.mark.parametrize(
    ("shares", "kind"), [*(("evaluation", kind) for kind in KINDS), ("all", "batches")]
)
def test_a_resumed_run_and_one_on_top_of_earlier_runs_state_the_ledgers_epsilon(
    shares, kind, tmp_path
):
    config = RUN | SHARES[shares] | KINDS[kind]
    resumed = {"mvu-on-top": True, "mvu-checkpoint": str(tmp_path / "server.npz")}
    smaller = {"mvu-on-top": True, "mvu-epsilon": 1.0}
    for run_id, more in enumerate([{}, resumed, smaller], start=1):
        if more is resumed:
            interrupt_before_the_third_round(study_of(config | more, tmp_path, run_id=9))
        epsilon = stated(study_of(config | more, tmp_path, run_id))
        in_the_ledger = spent(tmp_path / "node.db", config)
        assert in_the_ledger <= epsilon * (1 + 1e-9), more
        assert epsilon == pytest.approx(in_the_ledger, rel=1e-3), more
