"""`flwr-mvu new --study`: a study's settings to edit, with made-up files to try them on."""

import csv
from pathlib import Path
from string import Template

import numpy as np
import tomli_w

SITES = ("east", "north", "south")
_TEMPLATE = Path(__file__).with_name("new_study.toml.in")
_GITIGNORE = "# Flower sends the nodes no file that is listed here.\noutputs/\nsites/\n"
_PATIENTS = 2000
_TITLE = "Made-up visits. No one here exists."
_HEADINGS = ["patient", "age", "sex", "smoker", "ward", "crp", "days in hospital", "readmitted"]
_WARDS = {"cardiology": 0.3, "medicine": 0.5, "surgery": 0.2}
_CRP_DETECTION_LIMIT = 5


def write_study(folder: Path, name: str) -> None:
    """Write a study of this name, and a file for each of the `SITES`.

    `folder` must be a whole path, as Flower runs an app in another folder.
    """
    settings = {"name": name, "data": str(folder / "sites"), "output": str(folder / "outputs")}
    lines = {key: tomli_w.dumps({key: value}).rstrip("\n") for key, value in settings.items()}
    project = Template(_TEMPLATE.read_text("utf-8")).substitute(lines)

    (folder / "sites").mkdir(parents=True)
    (folder / "pyproject.toml").write_text(project, "utf-8")
    (folder / ".gitignore").write_text(_GITIGNORE, "utf-8")
    for number, site in enumerate(SITES):
        with (folder / "sites" / f"{site}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([[_TITLE], _HEADINGS, *_visits(number)])


def _visits(site_number: int) -> list[list[object]]:
    """Return a site's rows, with two visits for a patient on average."""
    random = np.random.default_rng(site_number)
    rows: list[list[object]] = []
    for patient in range(_PATIENTS):
        patient_id = f"{site_number}{patient:05}"
        age = int(np.clip(random.normal(62, 16), 18, 99))
        sex = random.choice(["female", "male"])
        smokes = random.random() < 0.25
        for _ in range(random.geometric(0.5)):
            rows.append([patient_id, age, sex, _yes_or_no(smokes), *_visit(random, age, smokes)])
    return rows


def _visit(random: np.random.Generator, age: int, smokes: bool) -> list[object]:
    """Return a visit's ward, CRP and days, and whether the patient was readmitted."""
    ward = random.choice(list(_WARDS), p=list(_WARDS.values()))
    crp = min(random.lognormal(3, 0.9), 200)
    days = int(min(random.gamma(2, 3), 30))

    log_odds = -2.8 + (age - 62) / 20 + crp / 50 + days / 8
    if smokes:
        log_odds += 0.9
    if ward == "cardiology":
        log_odds += 0.6
    is_readmitted = random.logistic() < log_odds

    if random.random() < 0.1:
        measured = "NA"
    elif crp < _CRP_DETECTION_LIMIT:
        measured = f"<{_CRP_DETECTION_LIMIT}"
    else:
        measured = f"{crp:.1f}"
    return [ward, measured, days, _yes_or_no(is_readmitted)]


def _yes_or_no(is_so: bool) -> str:
    return "yes" if is_so else "no"
