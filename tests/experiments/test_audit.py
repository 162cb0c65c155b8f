"""The quick audit. A bound is too high with a chance of 1e-7, and margins are 6 deviations."""

import pytest

from experiments.auditing.attack import audit
from experiments.auditing.faults import (
    ALL_READ,
    LESS_NOISE,
    NO_CLIP,
    NO_FAULT,
    NO_MASK,
    PER_ROW,
    REPEATS,
)
from experiments.auditing.sampling import SAMPLED
from experiments.auditing.study import STUDY_TARGETS
from experiments.auditing.targets import TARGETS

RISK = 1e-7


@pytest.mark.parametrize(
    ("name", "trials", "share"),
    [
        ("one bit", 1500, 0.4),
        ("512 bytes", 1500, 0.4),
        ("index", 1500, 0.25),
        ("silo", 200, 0),
        ("discrete", 1500, 0.4),
        ("person", 200, 0),
    ],
)
def test_the_audit_never_passes_the_claim(name, trials, share):
    result = audit(TARGETS[name], trials, RISK)
    assert share * result.claim <= result.lower_bound <= result.claim
    assert result.scores.shape == (2, trials)


@pytest.mark.parametrize(
    ("name", "fault", "trials"),
    [
        ("one bit", LESS_NOISE, 8000),
        ("one bit", NO_CLIP, 400),
        ("512 bytes", REPEATS, 400),
        ("silo", NO_CLIP, 250),
        ("person", PER_ROW, 200),
        ("secure sum", NO_MASK, 600),
    ],
)
def test_planted_faults_are_caught(name, fault, trials):
    result = audit(TARGETS[name], trials, RISK, fault)
    assert result.lower_bound > result.claim


@pytest.mark.parametrize("target", STUDY_TARGETS.values(), ids=STUDY_TARGETS)
def test_a_studys_queries_keep_their_claim_and_a_fault_in_them_is_caught(target):
    sound, faulty = (audit(target, 200, RISK, fault) for fault in (NO_FAULT, PER_ROW))
    assert sound.lower_bound <= sound.claim < faulty.lower_bound


def test_a_sampled_silo_keeps_its_claim_and_one_that_reads_every_example_is_caught():
    """With few trials, the pilot often picks a threshold that has no margin left at this risk."""
    sound = audit(SAMPLED, 400, RISK, NO_FAULT)
    faulty = audit(SAMPLED, 1600, RISK, ALL_READ)
    assert sound.lower_bound <= sound.claim < faulty.lower_bound
