"""Audit the mod as a black box: `python -m experiments.audit --help`."""

import argparse
import logging
import math
import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from experiments.auditing.attack import AuditResult, audit
from experiments.auditing.faults import FAULTS, NO_FAULT
from experiments.auditing.sampling import SAMPLED
from experiments.auditing.study import STUDY_TARGETS
from experiments.auditing.targets import TARGETS, AuditTarget
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import checks
from flwr_mvu.accounting.bounds.gaussian_dp import largest_mu
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.plots import new_figure, save_figure

_TRIALS_DIVISOR = {
    "silo": 10,
    "secure sum": 10,
    "sampled": 4,
    **dict.fromkeys(["discrete", "example", "person", *STUDY_TARGETS], 8),
}
"""Targets with slower replies get fewer trials."""
_ALL_TARGETS = TARGETS | STUDY_TARGETS | {SAMPLED.name: SAMPLED}
_FILES = ("audit", "audit_discrete", "audit_study", "audit_sampled")
_FALSE_ALARM_RATES = np.geomspace(1e-3, 1, 400)


def main() -> None:
    """Run the audits, and exit with an error at a broken claim or a missed fault."""
    arguments = parse_arguments()
    risk = 1 - checks.number("--confidence", arguments.confidence, 0.5, 1 - 1e-12)
    checks.integer("--trials", arguments.trials, 100)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    chosen = [_ALL_TARGETS[name] for name in arguments.only]
    rows = []
    for file in _FILES:
        targets = [target for target in chosen if _file_of(target) == file]
        if targets:
            rows += audited(targets, arguments.trials, risk, arguments.output / file)
    for row in rows:
        case = f"{row['target']}, with {row['trials']:,} trials"
        if row["fault"] == NO_FAULT and row["claim_broken"]:
            sys.exit(f"The claim is broken: {case}.")
        if row["fault"] != NO_FAULT and not row["claim_broken"]:
            sys.exit(f"Missed {row['fault']}: {case}.")


def parse_arguments() -> argparse.Namespace:
    """Return the command's arguments."""
    parser = argparse.ArgumentParser(
        description="Bound epsilon from below by telling neighbouring inputs apart, with and "
        "without planted faults. Exits with 1 if a claim is broken or a fault is missed."
    )
    parser.add_argument("--only", nargs="+", choices=_ALL_TARGETS, default=list(_ALL_TARGETS))
    parser.add_argument("--trials", type=int, default=20_000, help="replies to each input")
    parser.add_argument("--confidence", type=float, default=0.999, help="of each bound")
    parser.add_argument("--output", type=Path, default=RESULTS)
    return parser.parse_args()


def audited(targets: list[AuditTarget], trials: int, risk: float, path: Path) -> list[Row]:
    """Audit the targets, and write a table and a figure under this name."""
    panel_width = max(3.1, 8 / len(targets))
    figure, _ = new_figure(1, len(targets), size=(panel_width, 3.4))
    rows = []
    for axes, target in zip(figure.axes, targets, strict=True):
        own_trials = trials // _TRIALS_DIVISOR.get(target.name, 1)
        with threadpool_limits(1):
            results = {
                fault: audit(target, own_trials, risk, fault, progress=True)
                for fault in target.faults
            }
        draw(axes, target, results)
        rows += [_row(target, fault, result, risk) for fault, result in results.items()]
    figure.axes[0].set_ylabel("misses")
    line_by_label = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    lines = list(line_by_label.values())
    figure.legend(handles=lines, loc="outside lower center", ncols=min(len(lines), 5))
    save_figure(figure, path.with_suffix(".png"))
    save_rows(path.with_suffix(".csv"), rows, show=True)
    return rows


def draw(axes: Axes, target: AuditTarget, results: dict[str, AuditResult]) -> None:
    """Draw each measured trade-off curve. One below the claimed curve breaks the claim."""
    epsilon = results[NO_FAULT].claim
    axes.plot(
        _FALSE_ALARM_RATES, _claimed_misses(target, epsilon), "k--", label="claimed", zorder=3
    )
    for fault, result in results.items():
        first, second = np.sort(result.scores)
        thresholds = np.quantile(second, 1 - _FALSE_ALARM_RATES)
        misses = first.searchsorted(thresholds, side="right") / len(first)
        label = "measured" if fault == NO_FAULT else f"planted: {fault}"
        axes.plot(_FALSE_ALARM_RATES, misses, f"C{FAULTS.index(fault)}", label=label)
    axes.set(xscale="log", xlabel="false alarms", title=f"{target.name}, epsilon {epsilon:.3g}")
    axes.grid(alpha=0.3)


def _claimed_misses(target: AuditTarget, epsilon: float) -> np.ndarray:
    """Return the least rate of misses that the claim allows, at each rate of false alarms."""
    alarms = _FALSE_ALARM_RATES
    delta = target.budget.delta
    if target.is_gaussian:
        rate = target.sample_rate
        mu = largest_mu(math.log1p(math.expm1(epsilon) / rate), delta / rate)
        return rate * ndtr(-ndtri(alarms) - mu) + (1 - rate) * (1 - alarms)
    growth = math.exp(epsilon)
    return np.maximum(1 - delta - growth * alarms, (1 - delta - alarms) / growth)


def _row(target: AuditTarget, fault: str, result: AuditResult, risk: float) -> Row:
    return {
        "target": target.name,
        "fault": fault,
        "claim": round(result.claim, 3),
        "lower_bound": round(result.lower_bound, 3),
        "confidence": 1 - risk,
        "trials": result.scores.shape[1],
        "assumes": "Gaussian shape" if target.is_gaussian else "nothing",
        "statistic": result.statistic,
        "claim_broken": result.lower_bound > result.claim,
    }


def _file_of(target: AuditTarget) -> str:
    if target is SAMPLED:
        return "audit_sampled"
    if target.name in STUDY_TARGETS:
        return "audit_study"
    return "audit_discrete" if target.options["name"] == DISCRETE else "audit"


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"Error: {error}")
