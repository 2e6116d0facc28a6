"""Times in UTC, times that wander, and months by their names."""

import numpy as np
import pandas as pd
import pytest
from conftest import daily_sales

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
ROLES = {"site": "store", "time": "date", "outcome": "sales", "carryover": 0}
FLAGS = "--site store --time date --outcome sales --carryover 0 --seed 1"


def in_utc(days, zone, hours=0):
    local = (days.date + pd.Timedelta(hours=hours)).dt.tz_localize(zone)
    return days.assign(date=local.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ"))


def by_store(rows, outcome):
    return rows.sort_values(["store", "date"])[outcome].tolist()


def outcomes(path="t.rsd"):
    return by_store(rsd.Experiment(path).table(), "outcome")


@pytest.mark.parametrize("first_day", ["2025-01-20", "2025-01-27", "2025-03-03", "2025-08-11"])
@pytest.mark.parametrize("source", ["text", "typed", "file"])
def test_british_midnights_in_utc_keep_their_day_in_any_season(first_day, source, tmp_path):
    days = daily_sales(13, first_day)
    stamped = in_utc(days, "Europe/London")
    if source == "typed":
        stamped["date"] = pd.to_datetime(stamped.date)
    elif source == "file":
        stamped.to_csv(tmp_path / "days.csv", index=False)
        stamped = rsd.read_table(tmp_path / "days.csv")
    plain, british = (rsd.plan_sites(rows[:252], 28, **ROLES, start=days.date[252]) for rows in (days, stamped))
    assert british.allocate(stamped[252:], 1).tolist() == plain.allocate(days[252:], 1).tolist()
    weeks = [rsd.resample(rows, "date", "week", sums="sales", site="store") for rows in (days, stamped)]
    pd.testing.assert_frame_equal(*weeks, check_dtype=False)


def test_an_evening_in_utc_is_still_that_day():
    days = daily_sales(13, "2025-03-03")
    design = rsd.plan_sites(days[:252], 28, **ROLES, start=days.date[252])
    assert design.allocate(in_utc(days[252:], "UTC", 23), 1).tolist() == design.allocate(days[252:], 1).tolist()


@pytest.mark.parametrize(("zone", "hours"), [("Europe/Paris", 0), ("Asia/Kolkata", 0), ("America/Chicago", 21)])
def test_a_time_zone_is_given_once_and_remembered(cli, zone, hours):
    days = daily_sales(13, "2025-01-13")
    stamped = in_utc(days, zone, hours)
    stamped[:252].to_csv("past.csv", index=False)
    stamped.to_csv("all.csv", index=False)
    plan = f"plan past.csv --units 28 {FLAGS} --start 2025-03-17"
    cli(f"{plan} -o unsure.rsd")
    assert ("--time-zone" in cli.warnings) == (hours == 0)
    cli(f"{plan} --time-zone {zone} -o t.rsd")
    assert "--time-zone" not in cli.warnings
    cli("record t.rsd --from all.csv")
    assert outcomes() == by_store(days[252:], "sales")
    trial, last = rsd.Experiment("t.rsd"), stamped.iloc[-1]
    for time in (last.date, pd.Timestamp(last.date)):
        assert trial.assign(trial.table().unit.iloc[-1], {"store": "west", "date": time}) == trial.table().arm.iloc[-1]
    assert rsd.read_table("all.csv", time_zone=zone).date.dt.normalize().tolist() == days.date.tolist()


@pytest.mark.parametrize("finer", ["", "--period day --aggregate sum"])
def test_a_zone_that_is_unknown_or_of_no_use_is_refused_and_a_changed_one_is_doubted(cli, finer):
    days = daily_sales(13, "2025-01-13")
    days.to_csv("plain.csv", index=False)
    assert "Europe/Paris" in cli("check plain.csv --time-zone Paris", 1)
    assert "has none" in cli("check plain.csv --time-zone Europe/Paris", 1)
    evenings = (days.date + pd.Timedelta(hours=21)).dt.tz_localize("America/Chicago")
    days.assign(date=evenings)[:252].to_csv("past.csv", index=False)
    in_utc(days, "America/Chicago", 21)[252:].to_csv("utc.csv", index=False)
    for name in ("t", "doubted"):
        cli(f"plan past.csv --units 28 {FLAGS} {finer} --start 2025-03-17 -o {name}.rsd")
    cli("record doubted.rsd --from utc.csv")
    assert "at UTC+0, but the history's were at UTC-6" in cli.warnings
    cli("record t.rsd --from utc.csv --time-zone America/Chicago")
    assert outcomes() == by_store(days[252:], "sales")


@pytest.mark.parametrize("step", ["15min", "h", "6h", "D", "7D"])
def test_stamps_that_wander_about_the_start_of_a_period_are_in_it(step):
    rows = daily_sales(12).assign(date=pd.date_range("2025-01-06", periods=84, freq=step).repeat(4))
    wandering = rows.assign(
        date=rows.date + pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, 84), "s").repeat(4)
    )
    exact, rough = (rsd.plan_sites(table[:256], 20, **ROLES, start=rows.date[256]) for table in (rows, wandering))
    assert rough.allocate(wandering[256:], 1).tolist() == exact.allocate(rows[256:], 1).tolist()


@pytest.mark.parametrize("form", ["%b-%y", "%m/%Y"])
def test_months_may_be_written_without_a_day(form):
    rows = daily_sales(8).assign(date=pd.date_range("2014-01-01", periods=56, freq="MS").repeat(4))
    named = rows.assign(date=rows.date.dt.strftime(form))
    exact, spelt = (rsd.plan_sites(table[:176], 12, **ROLES, start=table.date[176]) for table in (rows, named))
    assert spelt.allocate(named[176:], 1).tolist() == exact.allocate(rows[176:], 1).tolist()


def new_york_hours(start, count, step="h"):
    times = pd.date_range(start, periods=count, freq=step, tz="America/New_York")
    x, y = np.random.default_rng(0).normal(size=(2, count))
    return pd.DataFrame({"time": [time.isoformat() for time in times], "x": x, "y": y})


@pytest.mark.parametrize("step", ["h", "30min"])
@pytest.mark.parametrize("start", ["2024-03-09 12:00", "2024-11-02 12:00"])
def test_a_series_is_still_consecutive_when_the_clocks_change(start, step):
    design = rsd.plan(new_york_hours("2024-01-01", 500, step), 48, ["x"], "y", "time", carryover=1)
    units = new_york_hours(start, 48, step)
    arms = design.allocate(units, seed=1)
    assert "not the period after" not in str(design.estimate(units, arms, "y").warnings)
    assert "not the period after" in str(design.estimate(units.drop(5), np.delete(arms, 5), "y").warnings)


def test_a_design_of_days_gives_the_repeated_hour_its_arm_when_it_comes_alone(tmp_path):
    design = rsd.plan_dynamic(new_york_hours("2024-01-01", 24 * 40), 8, covariates=["x"], time="time")
    trial, units = rsd.Experiment.create(tmp_path / "a.rsd", design, 1), new_york_hours("2024-11-03", 4)
    arms = [trial.assign(unit["time"], unit) for unit in units.to_dict("records")]
    assert arms[1] == arms[2] and len(trial.table()) == 3
    with pytest.raises(rsd.InputError, match="other covariates"):
        trial.assign(units.time[3], {"time": units.time[3], "x": 9})
