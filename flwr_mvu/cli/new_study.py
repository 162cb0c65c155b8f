"""`flwr-mvu new --study`: the ready study's settings, with made-up files to try them on."""

import csv
import json
import re
from pathlib import Path

import numpy as np

from flwr_mvu.cli.bundled import bundled

SITES = ("east", "north", "south")
_PATIENTS = 2000
_COLUMNS = """readmitted = "no, yes"
age = "18 to 100"
crp = "0 to 200"
sex = "female, male"
smoker = "no, yes"
"days in hospital" = "0 to 30"
ward = "cardiology, medicine, surgery"
"""
_ANALYSES = """# They share the budget by weight. The prediction of the label has 1.
[tool.flwr.app.config.analyses]
baseline = { kind = "table", formula = "~ age + crp + ward | smoker", weight = 0.5 }
main = { kind = "logistic", formula = "readmitted ~ smoker + age + sex + ward", weight = 1.5 }

"""
_HEADINGS = ["patient", "age", "sex", "smoker", "ward", "crp", "days in hospital", "readmitted"]


def write_study(folder: Path, name: str) -> None:
    text = (bundled("strategies") / "study" / "pyproject.toml").read_text("utf-8")
    text = re.sub(r"(?<=\.columns\]\n)(.+\n)+", _COLUMNS, text).replace(" Empty: RAND's.", "")
    text = text.replace("[tool.flwr.app]\n", f"{_ANALYSES}[tool.flwr.app]\n")
    text = re.sub(r"(?m)^license = .*\n", "", text)
    values = {"label": "readmitted", "person": "patient", "num-nodes": len(SITES), "name": name}
    # Flower runs an app in another folder, so these paths are whole.
    values |= {
        "data": str(folder / "sites"),
        "output": str(folder / "outputs"),
        "publisher": "local",
    }
    for key, value in values.items():
        text = _with_value(text, key, value)
    (folder / "sites").mkdir(parents=True)
    (folder / "pyproject.toml").write_text(text, "utf-8")
    (folder / ".gitignore").write_text(
        "# Flower sends the nodes no file that is listed here.\noutputs/\nsites/\n"
    )
    for seed, site in enumerate(SITES):
        with (folder / "sites" / f"{site}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [["Made-up visits. No one here exists."], _HEADINGS, *_visits(seed)]
            )


def _with_value(text: str, key: str, value: object) -> str:
    line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    return re.sub(
        rf"(?m)^{key} = [^#\n]*(#.*)?$",
        lambda found: f"{line:26} {found[1]}" if found[1] else line,
        text,
    )


def _visits(seed: int) -> list[list[object]]:
    random, rows = np.random.default_rng(seed), list[list[object]]()
    for patient in range(_PATIENTS):
        age, sex = int(np.clip(random.normal(62, 16), 18, 99)), random.choice(["female", "male"])
        smokes = random.random() < 0.25
        for _ in range(random.geometric(0.5)):
            ward = random.choice(["cardiology", "medicine", "surgery"], p=[0.3, 0.5, 0.2])
            crp, days = min(random.lognormal(3, 0.9), 200), int(min(random.gamma(2, 3), 30))
            risk = (
                (age - 62) / 20 + 0.9 * smokes + crp / 50 + days / 8 + 0.6 * (ward == "cardiology")
            )
            is_back = random.logistic() < risk - 2.8
            measured = "NA" if random.random() < 0.1 else "<5" if crp < 5 else f"{crp:.1f}"
            words = ["yes" if each else "no" for each in (smokes, is_back)]
            rows.append([f"{seed}{patient:05}", age, sex, words[0], ward, measured, days, words[1]])
    return rows
