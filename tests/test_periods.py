"""A time belongs to the period that holds it, in every design and by every way in."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import daily_sales
from hypothesis import given, settings
from hypothesis import strategies as st

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
FREQUENCIES = ["h", "D", "W-SUN", "W-SAT", "W-TUE", "M"]
PAST, N = 30, 8
SITES = {"site": "store", "time": "date", "outcome": "sales", "carryover": 0}


def panel(freq, sites=3, seed=0):
    """Clean rows, dated by their periods' starts, and each row's period."""
    periods = pd.period_range("2023-01-16", periods=PAST + N, freq=freq).repeat(sites)
    rng = np.random.default_rng(seed)
    sales = 1500 + rng.normal(0, 90, PAST + N).repeat(sites) + rng.normal(0, 20, len(periods))
    names = ["Łódź", "007", "Portland, OR"][:sites] * (PAST + N)
    return pd.DataFrame({"store": names, "date": periods.start_time, "sales": sales.round(2)}), periods


def anywhere(periods, rng):
    """A time in each period. Some are its first or its last second."""
    share = np.clip(rng.uniform(-0.1, 1.1, len(periods)), 0, 1)
    return (periods.start_time + share * (periods.end_time.floor("s") - periods.start_time)).floor("s")


def plan(history, sites, start, **options):
    if sites > 1:
        return rsd.plan_sites(history, N, **SITES, start=start, **options)
    return rsd.plan(history, N, [], "sales", "date", carryover=0, **options)


def write(table, path, form, delimiter, decimal, encoding, shout):
    table = table.rename(columns=str.upper) if shout else table
    if form == "xlsx":
        table.to_excel(path, index=False, engine="openpyxl")
    elif form == "parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, index=False, sep=delimiter, decimal=decimal, date_format=form, encoding=encoding)
    return path


DATES = ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S"]
HABITS = st.tuples(
    st.sampled_from([*DATES, "%Y-%m-%dT%H:%M:%S+02:00", "xlsx", "parquet"]),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)


@settings(max_examples=40)
@given(st.sampled_from(FREQUENCIES), st.sampled_from([1, 3]), HABITS, st.booleans(), st.integers(0, 1000))
def test_any_habits_and_any_times_give_the_clean_tables_arms_and_estimate(freq, sites, habits, vague_past, seed):
    clean, periods = panel(freq, sites, seed)
    rng, past = np.random.default_rng(seed), np.arange(len(clean)) < PAST * sites
    design = plan(clean[past], sites, start := clean.date[~past].min())
    arms = design.allocate(clean[~past], 1)
    clean.loc[~past, "sales"] += 50 * (arms > 0)
    expected = design.estimate(clean[~past], arms, "sales")

    is_vague = ~past | (vague_past and freq in ("h", "D", "W-SUN", "M"))  # other weeks must show their first day
    messy = clean.assign(date=clean.date.mask(is_vague, pd.Series(anywhere(periods, rng))))
    with tempfile.TemporaryDirectory() as folder:
        history = write(messy[past], Path(folder, "past.xlsx"), *habits)
        if freq == "M" and "/" in habits[0]:  # the first of each month does not show the order
            history = rsd.read_table(history, date_order="dmy" if habits[0][1] == "d" else "mdy")
        design = plan(history, sites, start)
        results = write(messy[~past], Path(folder, "results.xlsx"), *habits)
        assert design.allocate(results, 1).tolist() == arms.tolist()
        assert design.estimate(results, arms, "sales").ci == pytest.approx(expected.ci)
        trial = rsd.Experiment.create(Path(folder, "t.rsd"), design, 1)
        if sites == 1:
            assert trial.assign_many(results).arm.tolist() == arms.tolist()
        trial.record_many(write(messy.sample(frac=1, random_state=seed), Path(folder, "export.xlsx"), *habits))
        assert trial.analyze().ci == pytest.approx(expected.ci) and trial.status()["finished"]


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize("freq", ["W-SUN", "W-WED", "M", "Q"])
def test_dates_that_end_their_periods(freq, sites):
    clean, periods = panel(freq, sites)
    ends, past = clean.assign(date=periods.end_time.normalize()), np.arange(len(clean)) < PAST * sites
    start, options = clean.date[~past].min(), {"week_ending": True} if "W" in freq else {}
    by_start, by_end = plan(clean[past], sites, start), plan(ends[past], sites, start, **options)
    arms = by_start.allocate(clean[~past], 1)
    expected = by_start.estimate(clean[~past], arms, "sales")
    for design in (by_start, by_end):
        for units in (clean[~past], ends[~past]):
            assert (design.allocate(units, 1) == arms).all()
            assert design.estimate(units, arms, "sales").ci == pytest.approx(expected.ci)


def test_plan_shows_the_first_period_and_doubts_a_start_inside_one(cli):
    weeks = rsd.resample(daily_sales(20), "date", "week", sums="sales", site="store")
    weeks.assign(date=weeks.date + pd.Timedelta(days=6)).to_csv("sundays.csv", index=False)
    daily_sales(20).to_csv("days.csv", index=False)
    options = "--units 8 --site store --time date --outcome sales --carryover 0"
    weekly = f"plan sundays.csv {options}"
    assert "Sunday 2025-05-25 to Saturday 2025-05-31" in cli(f"{weekly} --start 2025-05-26 -o a.rsd")
    assert "--week-ending" in cli.warnings
    assert "Monday 2025-05-26 to Sunday 2025-06-01, if it follows" in cli(f"{weekly} --week-ending -o b.rsd")
    assert "coin" in cli("compare sundays.csv --design b.rsd --replications 10")
    daily = f"plan days.csv {options} --period week --aggregate sum --json"
    planned = json.loads(cli(f"{daily} --start 2025-05-28 -o mondays.rsd"))
    assert planned["first_period"] == "Monday 2025-05-26 to Sunday 2025-06-01" and "--week-start" in cli.warnings
    planned = json.loads(cli(f"{daily} --week-start wed --start 2025-05-30 -o wednesdays.rsd"))
    assert planned["first_period"] == "Wednesday 2025-05-28 to Tuesday 2025-06-03"
    assert "one row a week" in cli(f"plan days.csv {options} --week-ending -o c.rsd", 1)


def hours(start, count, sites=("a", "b")):
    times = pd.date_range(start, periods=count, freq="h", tz="America/Chicago").repeat(len(sites))
    sales = np.random.default_rng(count).normal(20, 2, len(times))
    return pd.DataFrame({"store": list(sites) * count, "date": times, "sales": sales})


FORMS = [lambda t: t, lambda t: t.astype({"date": str}), lambda t: t.assign(date=t.date.dt.tz_localize(None))]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("day", "count"), [("2024-11-03", 25), ("2025-03-09", 23)])
def test_sites_through_both_clock_changes(day, count, form, tmp_path):
    design = rsd.plan_sites(form(hours("2024-10-28", 168 * 3))[:288], 24, **SITES, start=day)
    assert rsd.plan_sites(form(hours(pd.Timestamp(day) - pd.Timedelta(days=2), 96)), 24, **SITES).n == 24
    rows, schedule = hours(day, count), design.schedule(1).set_index(["date", "site"]).arm
    arms = design.allocate(form(rows), 1)
    assert arms.tolist() == schedule[list(zip(rows.date.dt.tz_localize(None), rows.store, strict=True))].tolist()
    rows["sales"] += 30 * (arms > 0)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    trial.record_many(form(rows))
    assert trial.analyze().ate == pytest.approx(design.estimate(form(rows), arms, "sales").ate)
    assert trial.analyze().ate == pytest.approx(30, abs=3) and trial.status()["assigned"] == 2 * min(count, 24)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", ["unit", "date"])
def test_the_repeated_hour_of_a_series_is_a_period_of_its_own(form, unit, tmp_path):
    design = rsd.plan(form(hours("2023-11-01", 200, "a")), 12, [], "sales", "date", carryover=0)
    rows, trial = form(hours("2024-11-02 20:00", 12, "a")), rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    for _ in range(2):
        assert trial.assign_many(rows, unit).arm.tolist() == design.allocate(rows, 1).tolist()
        assert trial.record_many(rows, unit) == 12
    assert trial.table().outcome.tolist() == rows.sales.tolist()


def test_a_day_of_23_or_25_hours_is_whole():
    for start in ("2024-10-20", "2025-02-23"):
        days = rsd.resample(hours(start, 24 * 21 + 1).assign(sales=1), "date", "day", sums="sales", site="store")
        assert len(days) == 42 and days.sales.notna().all() and days.sales.nunique() == 2


@pytest.fixture
def series(tmp_path):
    history = daily_sales(8, names=["a"]).assign(temp=np.arange(56) % 9)
    design = rsd.plan(history, 8, ["temp"], "sales", "date", carryover=0)
    return rsd.Experiment.create(tmp_path / "t.rsd", design, 1)


@pytest.mark.parametrize("again", ["2025-03-14 00:00:00", "2025-03-14T21:30", "14/03/2025", "14 Mar 2025", "20250314"])
def test_a_day_of_a_series_has_one_unit_however_it_is_spelt(series, again):
    batch = pd.DataFrame({"date": ["2025-03-14", again, "2025-03-15"], "temp": [1, 1, 2]})
    arms = series.assign_many(batch, "date").arm.tolist()
    assert arms == series.design.allocate(batch, 1).tolist() and arms[0] == arms[1] == series.assign(again, {"temp": 1})
    before = series.path.read_bytes()
    with pytest.raises(rsd.InputError, match="already a unit, '2025-03-14'"):
        series.assign("other", {"date": again, "temp": 1})
    with pytest.raises(rsd.InputError, match="100 in row 1 and 115 in row 2"):
        series.record_many(batch.assign(sales=[100, 115, 90]))
    with pytest.raises(rsd.InputError, match="in row 2 is in the period 2025-03-14"):
        series.design.estimate(batch, arms, [1, 2, 3])
    with pytest.raises(rsd.InputError, match="in row 2 is in the period 2025-03-14"):
        series.design.start(1).assign_many(batch)
    assert series.path.read_bytes() == before
    series.record(again, 100)
    assert series.table().outcome[0] == 100 and series.audit() == 2


def test_names_that_only_begin_with_a_date_are_not_times(series):
    for name in ("2025-03-14 a", "2025-03-14 b"):
        series.assign(name, {"temp": 1})
    series.assign("x", {"temp": 1, "date": "2025-03-16"})
    with pytest.raises(rsd.InputError, match="another site or period"):
        series.assign("x", {"temp": 1, "date": "2025-03-17"})
    assert series.audit() == 3


@pytest.mark.parametrize("vague_past", [False, True])
def test_a_log_of_days_places_times_inside_its_intervals(vague_past, tmp_path):
    times = pd.date_range("2024-05-01", periods=24 * 30, freq="h")
    log, rng = pd.DataFrame({"at": times[(times.hour >= 8) & (times.hour < 12)]}), np.random.default_rng(0)
    log["orders"] = rng.normal(50, 5, len(log))
    vague = log.assign(at=log["at"] + pd.to_timedelta(rng.integers(3600, size=len(log)), unit="s"))
    design = rsd.plan_dynamic(log[:88], 8, time="at", outcome="orders")
    expected = design.estimate(log[88:], arms := design.allocate(log[88:], 1), "orders")
    design = rsd.plan_dynamic((vague if vague_past else log)[:88], 8, time="at", outcome="orders")
    assert design.intervals == 4 and design.estimate(vague[88:], arms, "orders").ci == pytest.approx(expected.ci)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    assert trial.assign_many(vague[88:]).arm.tolist() == trial.assign_many(log[88:]).arm.tolist() == arms.tolist()
    trial.record_many(vague[::-1])
    assert trial.analyze().ci == pytest.approx(expected.ci)
