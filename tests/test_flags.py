"""A flag that is accepted works, and one that cannot is refused."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import daily_sales, stores

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
SITES = "--units 8 --site store --time date --outcome sales --carryover 0"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check history.csv --sheet 2", "no sheet"),
        ("plan history.csv --units 30 --absent zero -o t.rsd", "--period"),
        ("plan history.csv --units 30 --week-start sunday -o t.rsd", "--period"),
        ("plan history.csv --units 30 --week-ending -o t.rsd", "--time"),
        (f"plan days.csv {SITES} --period day --aggregate sum --week-start sunday -o t.rsd", "period='week'"),
        (f"plan days.csv {SITES} --period day --aggregate mean --absent zero -o t.rsd", "summed"),
        (f"plan days.csv {SITES} --date-order mdy -o t.rsd", "dates that are not"),
        ("plan days.csv --days 9 --time date --day date -o t.rsd", "does not apply"),
        ("plan days.csv --days 9 --time date --start 2025-01-06 -o t.rsd", "--start does not apply with --days."),
        ("plan days.csv --days 9 --interval store --block 2 -o t.rsd", "switchback"),
        ("compare history.csv --design trial.rsd --units 12", "its own size"),
        ("record trial.rsd a 1 --outcome-column cost", "--from"),
        ("record trial.rsd --from history.csv --unit-column temp --complete", "finer"),
        ("assign trial.rsd a temp=1 --sheet 2", "--from"),
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(cli, trial, line, message):
    daily_sales(12).to_csv("days.csv", index=False, date_format="%d/%m/%Y")
    assert message in cli(line, 1)


def test_start_is_read_as_the_historys_dates_are(cli):
    for form, start in (("%d/%m/%Y", "2025-04-07"), ("%m/%d/%Y", "2025-07-04")):
        daily_sales(12).to_csv("days.csv", index=False, date_format=form)
        assert json.loads(cli(f"plan days.csv {SITES} --start 07/04/2025 --json -o {start}.rsd"))["start"] == start
        assert (
            rsd.plan_sites(pd.read_csv("days.csv"), 8, "store", "date", "sales", start="07/04/2025").describe()["start"]
            == start
        )
    daily_sales(12).to_csv("days.csv", index=False)
    assert "'start' could be day-first" in cli(f"plan days.csv {SITES} --start 07/04/2025 -o t.rsd", 1)


@pytest.mark.parametrize("sites", ["'Portland, OR,west'", """'"Portland, OR", west'"""])
def test_a_name_may_hold_a_comma(cli, sites):
    days = daily_sales(12, names=["Portland, OR", "Portland, ME", "west"])
    days.assign(**{"rain, mm": days.index % 5}).to_csv("days.csv", index=False)
    planned = json.loads(cli(f"plan days.csv {SITES} --sites {sites} --covariates 'rain, mm' --json -o t.rsd"))
    assert planned["sites"] == ["Portland, OR", "west"] and planned["covariates"] == ["rain, mm"]


def test_a_wide_table_plans_as_the_long_one():
    long = daily_sales(12, names=["a", "b", "c"])
    wide = long.pivot(index="date", columns="store", values="sales").assign(Total=lambda t: t.sum(axis=1)).reset_index()
    schedules = [rsd.plan_sites(table, 8, "store", "date", "sales").schedule(1) for table in (long, wide)]
    assert schedules[0].equals(schedules[1])


@pytest.mark.parametrize("settings", [{}, {"treatments": ["a", "b"]}])
def test_simultaneous_intervals_share_the_error_among_the_outcomes(history, settings, tmp_path):
    design, units = rsd.plan(history, 30, ["temp"], solver="greedy", **settings), stores(30, 1)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1, guardrails=["size", "open"])
    trial.assign_many(units := units.assign(unit=range(30), outcome=units.sales, open=units.temp.abs()))
    trial.record_many(units)
    joint = trial.analyze(simultaneous=True)
    for name, fit in {"outcome": joint, **joint.others}.items():
        alone = design.estimate(
            units, trial.table().arm, name, level=1 - 0.05 / 3, **{"simultaneous": True} if settings else {}
        )
        for one, expected in zip(fit.effects().values(), alone.effects().values(), strict=True):
            assert one.ci == pytest.approx(expected.ci) and one.level == 0.95
            assert one.p_value == pytest.approx(min(3 * expected.p_value, 1))


@pytest.mark.parametrize("settings", [{"noise_ratio": 3}, {"basis": "bspline"}, {"model": "interactive"}])
def test_the_coin_has_the_planned_designs_settings(history, settings):
    shared = {"outcome": "sales", "replications": 30}
    planned = rsd.compare(history, rsd.plan(history, 20, ["temp"], solver="greedy", **settings), **shared)
    direct = rsd.compare(history, 20, ["temp"], designs=["coin"], **shared, **settings)
    assert planned.width[:2].tolist() == pytest.approx(direct.width.tolist())


def test_compare_gathers_the_history_as_the_design_did(cli):
    daily_sales(12).to_csv("days.csv", index=False)
    cli(f"plan days.csv {SITES} --period week --aggregate sum -o t.rsd")
    rows = json.loads(cli("compare days.csv --design t.rsd --replications 10 --json"))
    assert [row["n"] for row in rows] == [8] * 4 and "Take the figures as rough" in cli.warnings


@pytest.mark.parametrize(("n", "known"), [(24, 22), (48, 24)])
def test_repeated_rows_do_not_make_noise_look_predictable(n, known):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(24, 3)), columns=["a", "b", "y"])
    noise.loc[known:, "y"] = np.nan
    table = rsd.compare(noise, n, outcome="y", designs=["together"], replications=60)
    assert table.detectable.min() > 0.7 * 2.8 * 2 * noise.y.std() / np.sqrt(n)  # a z-test's, with 80% power
