import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import run_command

import rsd_nb as rsd
from rsd_nb.live.cli import main


def test_from_history_to_report(cli, units, tmp_path):
    columns = json.loads(cli("check history.csv --json"))["columns"]
    assert [column["type"] for column in columns] == ["number", "number", "boolean", "category", "number"]
    cli("plan history.csv --units 30 --outcome sales --seed 4 -o trial.rsd")
    design = rsd.load("trial.rsd")
    arms = design.allocate(units, seed=4)
    for i, unit in units[:20].iterrows():
        word = cli(f"assign trial.rsd u{i} temp={unit.temp} SIZE={unit['size']} open={unit.open} area={unit.area}")
        assert word == ("treatment\n" if arms[i] > 0 else "control\n")
        cli(f"record trial.rsd u{i} {unit.sales}")
    assert "unfinished" in cli("analyze trial.rsd")
    units.assign(unit=[f"u{i}" for i in range(30)]).to_csv("units.csv", index=False)
    assert pd.read_csv(io.StringIO(cli("assign trial.rsd --from units.csv"))).arm.tolist() == arms.tolist()
    cli("record trial.rsd --from units.csv --outcome-column sales")
    assert json.loads(cli("status trial.rsd --json"))["finished"] and "all 30 arms" in cli("audit trial.rsd")
    exported = pd.read_csv(io.StringIO(cli("export trial.rsd")))
    assert exported.columns.tolist() == ["unit", "arm", "outcome", "temp", "size", "open", "area"]
    fit = json.loads(cli("analyze trial.rsd --json --report report.html"))
    assert fit["ci"] == pytest.approx(design.estimate(exported, "arm", "outcome").ci)
    assert "confidence interval" in (tmp_path / "report.html").read_text("utf-8")


def test_a_ratio_with_carryover_from_a_date_column_alone(cli, tmp_path):
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=220), "visits": rng.integers(900, 1100, 220)})
    days["orders"] = rng.binomial(days.visits, 0.1)
    days[:200].to_csv("past.csv", index=False)
    days[200:].assign(unit=range(20)).to_csv("days.csv", index=False)
    columns = "past.csv --units 20 --time date --outcome orders --denominator visits"
    assert "dp, carryover=1" in cli(f"compare {columns} --replications 20")
    assert json.loads(cli(f"plan {columns} --carryover 1 --seed 1 -o t.rsd --json"))["carryover"] == 1
    cli("assign t.rsd 0 date=2024-07-19")
    cli(f"record t.rsd 0 {days.orders[200]} --denominator {days.visits[200]}")
    cli("assign t.rsd --from days.csv")
    cli("record t.rsd --from days.csv --outcome-column orders")
    result, design = json.loads(cli("analyze t.rsd --json --report r.html")), rsd.load("t.rsd")
    fit = design.estimate(days[200:], design.allocate(days[200:], seed=1), "orders", denominator="visits")
    assert list(result.pop("others")) == ["orders", "visits"]
    assert result == fit.to_dict() | {"finished": True} and fit.control_mean == pytest.approx(0.1, abs=0.01)
    assert "sum of its denominator" in (tmp_path / "r.html").read_text("utf-8")
    assert "Only model='interactive'" in cli("analyze t.rsd --population history", status=1)


def test_compare_and_a_dynamic_plan(cli, log):
    rows = json.loads(cli("compare history.csv --units 30 --outcome sales --designs greedy --replications 50 --json"))
    assert rows[0]["mse_ratio"] == 1 > rows[-1]["mse_ratio"]
    log.to_csv("log.csv", index=False)
    planned = json.loads(
        cli("plan log.csv --days 12 --interval hour --arm arm --outcome y --solver greedy -o t.rsd --json")
    )
    assert planned["n"] == 36 and cli("assign t.rsd a x1=0 x2=-0,5 x3=1e-3") in ("treatment\n", "control\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check nowhere.csv", "No such file"),
        ("check .", "directory"),
        ("check history.csv --encoding klingon", "klingon"),
        ("check trial.rsd", "not a table"),
        ("plan history.csv --units 30 -o trial.rsd", "never overwritten"),
        ("plan history.csv --units 30 -o no/t.rsd", "folder"),
        ("plan history.csv --units -3 -o t.rsd", "whole number"),
        ("plan history.csv --days 30 -o t.rsd", "--interval"),
        ("plan history.csv --units 30 --seed -1 -o t.rsd", "seed"),
        ("compare history.csv --units 30 --effect 0", "effect"),
        ("compare history.csv --units 30 --plot a.txt", "image"),
        ("demo --plot trial.rsd", "image"),
        ("demo --plot no/demo.png", "folder"),
        ("plan history.csv --units 30 --block 2 -o t.rsd", "--block does not apply without --days and --interval"),
        (
            "plan history.csv --days 9 --interval h --time t -o t.rsd",
            "--time does not apply with --days and --interval",
        ),
        ("status nowhere.rsd", "no file"),
        ("status history.csv", "not an rsd file"),
        ("assign trial.rsd", "--from"),
        ("assign trial.rsd a temp", "NAME=VALUE"),
        ("assign trial.rsd a temp=1 temp=2", "once"),
        ("assign trial.rsd a temp=1", "'size' is missing"),
        ("assign trial.rsd a temp=1,250 size=1 open=no area=west", "two readings"),
        ("assign trial.rsd --from history.csv", "'unit' is missing"),
        ("record trial.rsd a 1", "not been assigned"),
        ("record trial.rsd a nan", "not a finite number"),
        ("analyze trial.rsd", "unfinished"),
        ("export trial.rsd -o trial.rsd", "never overwritten"),
    ],
)
def test_mistakes_get_a_message(cli, trial, line, message):
    assert message in cli(line, status=1)


@pytest.mark.parametrize("command", "demo check plan compare assign record status export analyze audit".split())
def test_every_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  rsd {command}" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["demo", "compare history.csv --units 30"])
def test_a_plot_never_overwrites_an_experiment(cli, trial, command):
    trial.path.rename("trial.png")
    assert "never overwritten" in cli(f"{command} --plot trial.png", status=1)


def test_version():
    assert run_command("--version").stdout == f"rsd {rsd.__version__}\n"


def test_assign_loads_no_heavy_library(trial):
    code = "import sys; from rsd_nb.live.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    arguments = ["assign", trial.path, "a", "temp=1", "size=1", "open=yes", "area=west"]
    words = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True).stdout.split()
    assert words[0] in ("treatment", "control") and not {"torch", "matplotlib", "scipy", "fastcore"} & set(words)
