import json
import sys

import pytest

from flwr_mvu import Budget, MVUMechanism, Table, cli
from flwr_mvu.csv_column import read_column


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["flwr-mvu", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        output = capsys.readouterr().out
        return stop.value.code or (json.loads(output) if "--json" in arguments else output)

    return run


def test_design_then_inspect_and_plot(command, tmp_path):
    path, plot = tmp_path / "table.json", tmp_path / "table.png"
    options = ["--epsilon", 3, "--input-bits", 3, "--output-bits", 3, "--metric", "strict"]
    designed = command("design", *options, "-o", path, "--json")
    assert designed["mean_variance"] == Table.load(path).variances.mean()
    assert command("inspect", path, "--plot", plot, "--json") == designed
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "mean variance: 0.0685" in command("inspect", path)


def test_plan_reports_real_sizes_and_errors(command):
    options = ["--epsilon", 4, "--dimension", 80_000, "--clients", 100, "--reports", 2]
    rows = {row["mechanism"]: row for row in command("plan", *options, "--json")["mechanisms"]}
    payload = MVUMechanism.for_budget(Budget(4), 2).encode([0.0] * 80_000)
    assert [row["bytes_per_report"] for row in rows.values()] == [
        len(payload),
        512,
        320_032,
        10_032,
        36,
    ]
    ratios = [row["squared_error"] / rows["gaussian"]["squared_error"] for row in rows.values()]
    assert ratios == pytest.approx([1, 1, 1, 1.5708, 0.15], abs=0.01)
    assert "320,032" in command("plan", *options)


def test_mean_of_a_column(command, tmp_path):
    (tmp_path / "a.csv").write_text("id,age\n" + "1,30\n2,50\n" * 5000 + "3,\n")
    options = ["--column", "age", "--low", 0, "--high", 100, "--epsilon", 2, "--bits", 1]
    result = command("mean", tmp_path / "a.csv", *options, "--json")
    assert (result["rows"], result["empty_rows"]) == (10_000, 1)
    assert result["not_private"] == ["rows", "empty_rows", "standard_error"]
    assert abs(result["mean"] - 40) < 7 * result["standard_error"] < 5


@pytest.mark.parametrize(
    "arguments",
    [("design", "--epsilon", 99), ("inspect", "missing.json"), ("ledger", "missing.db")],
)
def test_bad_input_is_one_message(command, arguments):
    assert command(*arguments).startswith("Error: ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "name,Größe\nZoë,1234.5\nBo,-2\n",
        "sep=;\r\nname;Größe\r\nZoë;1.234,5\r\nBo;-2\r\n;\r\n",
        'Survey, 2026\n\nname\t größe \n"Zoë\nB."\t1 234.5\nAl\tN/A\nBo\t-2e0',
        'name,Größe\rZoë,"1,234.5"\rname,Größe\rBo, -2.0\r',
        "Größe\n1234,5\n-2\n",
    ],
)
def test_csv_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_column(tmp_path / "a.csv", "Größe").values.tolist() == [1234.5, -2]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a;x\n1;1.234\n", "Line 2.*--decimal"),
        ('a,x\n1,"1,234"\n', "Line 2.*--decimal"),
        ("a,x\n1,2\n1,3 kg\n", "Line 3: '3 kg'"),
        ("a,x\n1,2,5\n", "Line 2 has 3 cells"),
        ("a,x\n1,2\nTotal,2\n", "total"),
        ('x,a\n1,"b\n2,c\n3,d\n', "quote"),
        ("a,y\n1,2\n", "No column"),
        ("x,x\n1,2\n", "Several"),
        ("x\n", "no numbers"),
        ("", "No column"),
    ],
)
def test_ambiguous_csv_files_are_refused(tmp_path, text, reason):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=reason):
        read_column(tmp_path / "a.csv", "x")


@pytest.mark.parametrize("odd_row", ['"1,5"', '"1.234,5"', "-", "1e3"])
def test_no_row_changes_how_another_is_read(tmp_path, odd_row):
    (tmp_path / "a.csv").write_text("x\n" + "1.250\n" * 999 + odd_row + "\n")
    assert set(read_column(tmp_path / "a.csv", "x").values[:999]) == {1.25}


def test_a_persons_row_cannot_become_the_heading(tmp_path):
    (tmp_path / "a.csv").write_text("x,note\n1,a\n2,x;y;z\n3,b;x;c\n")
    assert read_column(tmp_path / "a.csv", "x").values.tolist() == [1, 2, 3]
