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

from experiments.auditing.attack import Finding, audit
from experiments.auditing.sampling import SAMPLED
from experiments.auditing.study import STUDY_TARGETS
from experiments.auditing.targets import FAULTS, NO_FAULT, NO_MASK, PER_ROW, TARGETS, Target
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import checks
from flwr_mvu.accounting.bounds.gaussian_dp import largest_mu
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.plots import new_figure, save_figure

_SHARES = {"silo": 10, "secure sum": 10, "sampled": 4}
_SHARES |= dict.fromkeys(["discrete", "example", "person", *STUDY_TARGETS], 8)
"""Slower replies get this fraction of the trials."""
_ALL = TARGETS | STUDY_TARGETS | {SAMPLED.name: SAMPLED}
_COLOURED = *FAULTS, PER_ROW, NO_MASK, *SAMPLED.faults[1:]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Bound epsilon from below by telling neighbouring inputs apart, with and "
        "without planted faults. Exits with 1 if a claim is broken or a fault is missed."
    )
    parser.add_argument("--only", nargs="+", choices=_ALL, default=list(_ALL))
    parser.add_argument("--trials", type=int, default=20_000, help="replies to each input")
    parser.add_argument("--confidence", type=float, default=0.999, help="of each bound")
    parser.add_argument("--output", type=Path, default=RESULTS)
    return parser.parse_args()


def draw(axes: Axes, target: Target, findings: dict[str, Finding]) -> None:
    """Draw each measured trade-off curve. One below the claimed curve breaks the claim."""
    alarms = np.geomspace(1e-3, 1, 400)
    epsilon, delta = findings[NO_FAULT].claim, target.budget.delta
    if target.is_gaussian:
        rate = target.sample_rate
        mu = largest_mu(math.log1p(math.expm1(epsilon) / rate), delta / rate)
        claimed = rate * ndtr(-ndtri(alarms) - mu) + (1 - rate) * (1 - alarms)
    else:
        growth = math.exp(epsilon)
        claimed = np.maximum(1 - delta - growth * alarms, (1 - delta - alarms) / growth)
    axes.plot(alarms, claimed, "k--", label="claimed", zorder=3)
    for fault, finding in findings.items():
        first, second = np.sort(finding.scores)
        misses = first.searchsorted(np.quantile(second, 1 - alarms), "right") / len(first)
        label = "measured" if fault == NO_FAULT else f"planted: {fault}"
        axes.plot(alarms, misses, f"C{_COLOURED.index(fault)}", label=label)
    axes.set(xscale="log", xlabel="false alarms", title=f"{target.name}, epsilon {epsilon:.3g}")
    axes.grid(alpha=0.3)


def audited(targets: list[Target], trials: int, risk: float, path: Path) -> list[Row]:
    """Audit the targets, and write a table and a figure under this name."""
    figure, rows = new_figure(1, len(targets), (max(3.1, 8 / len(targets)), 3.4))[0], list[Row]()
    for axes, target in zip(figure.axes, targets, strict=True):
        count = trials // _SHARES.get(target.name, 1)
        with threadpool_limits(1):
            findings = {fault: audit(target, count, risk, fault, True) for fault in target.faults}
        draw(axes, target, findings)
        rows += [
            {"target": target.name, "fault": fault, "claim": round(each.claim, 3)}
            | {"lower_bound": round(each.lower_bound, 3), "confidence": 1 - risk, "trials": count}
            | {"assumes": "Gaussian shape" if target.is_gaussian else "nothing"}
            | {"statistic": each.statistic, "claim_broken": each.lower_bound > each.claim}
            for fault, each in findings.items()
        ]
    figure.axes[0].set_ylabel("misses")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(
        handles=list(lines.values()), loc="outside lower center", ncols=min(len(lines), 5)
    )
    save_figure(figure, path.with_suffix(".png"))
    save_rows(path.with_suffix(".csv"), rows, show=True)
    return rows


def _file_of(name: str) -> str:
    if name == SAMPLED.name:
        return "audit_sampled"
    is_discrete = _ALL[name].options["name"] == DISCRETE
    return "audit_study" if name in STUDY_TARGETS else "audit_discrete" if is_discrete else "audit"


def main() -> None:
    arguments, rows = parse_arguments(), list[Row]()
    risk = 1 - checks.number("--confidence", arguments.confidence, 0.5, 1 - 1e-12)
    checks.integer("--trials", arguments.trials, 100)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    for file in ("audit", "audit_discrete", "audit_study", "audit_sampled"):
        if targets := [_ALL[name] for name in arguments.only if _file_of(name) == file]:
            rows += audited(targets, arguments.trials, risk, arguments.output / file)
    for row in rows:
        if row["claim_broken"] == (row["fault"] == NO_FAULT):
            what = "The claim is broken" if row["claim_broken"] else f"Missed {row['fault']}"
            sys.exit(f"{what}: {row['target']}, with {row['trials']:,} trials.")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"Error: {error}")
