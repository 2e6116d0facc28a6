"""An export with too few rows, or too many, must not pass for a period's value."""

import numpy as np
import pandas as pd
import pytest
from conftest import daily_sales

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
START, DAYS = pd.Timestamp("2025-05-26"), daily_sales(28)
PAST, RESULTS = DAYS[DAYS.date < START], DAYS[DAYS.date >= START].reset_index(drop=True)
SITES = "--units 8 --site store --time date --outcome sales --carryover 0 --seed 1 --start 2025-05-26"


@pytest.fixture
def plan(cli):
    """Plans from a history, and gives a function that records a table and returns what is then stored."""

    def record(table, flags="", status=0):
        table.to_csv("export.csv", index=False)
        printed = cli(f"record t.rsd --from export.csv {flags}", status)
        stored = rsd.Experiment("t.rsd").table().dropna(subset="outcome")
        return printed if status else dict(zip(stored.unit, stored.outcome, strict=True))

    def call(history=PAST, flags="--period week --aggregate sum"):
        history.to_csv("past.csv", index=False)
        cli(f"plan past.csv {SITES} {flags} -o t.rsd")
        return record

    return call


def by_week(rows, how="sum"):
    weeks = rows.store + " " + rows.date.dt.to_period("W").dt.start_time.astype(str)
    return rows.sales.groupby(weeks).agg(how).to_dict()


def test_a_few_late_days_are_not_weeks(cli, plan):
    record = plan()
    assert record(RESULTS.iloc[[4, 40, 72]]) == record(RESULTS[RESULTS.date.dt.day_of_week == 6]) == {}
    assert "incomplete" in cli.warnings
    assert len(record(RESULTS[RESULTS.date.dt.day_of_week == 0])) == 32 and "far below" in cli.warnings


def test_one_day_is_doubted_by_a_plan_from_weekly_rows(cli, plan):
    plan(rsd.resample(PAST, "date", "week", sums="sales", site="store"), "")(RESULTS[:4])
    assert "far below" in cli.warnings


def test_a_mean_needs_every_row_and_every_value(cli, plan):
    record = plan(flags="--period week --aggregate mean")
    spoilt = RESULTS.astype({"sales": object})
    spoilt.loc[100, "sales"] = "closed"
    assert "'closed' in row 101" in record(spoilt, status=1)
    with pytest.warns(rsd.RsdWarning, match="could not be averaged"):
        assert rsd.resample(spoilt, "date", "week", sums=[], site="store").sales.isna().all()
    expected = by_week(RESULTS, "mean")
    del expected["north 2025-05-26"]
    assert record(RESULTS.assign(sales=RESULTS.sales.mask(RESULTS.index == 4))) == pytest.approx(expected)
    record(RESULTS[:1])
    assert "single row for 'north 2025-05-26'" in cli.warnings


def test_events_that_all_count_one_are_not_copies_of_a_day(plan):
    record = plan(flags="")
    events = RESULTS[:32].loc[RESULTS.index[:32].repeat(5)].assign(sales=1)
    assert "--aggregate" in record(events, status=1)
    assert set(record(events, "--aggregate sum").values()) == {5}


def test_rows_for_each_product_are_counted(cli, plan):
    def by_product(days):
        return days.merge(pd.DataFrame({"product": ["a", "b", "c"]}), how="cross")

    record, rows = plan(by_product(PAST)), by_product(RESULTS)
    assert "repeat those from row 85" in record(pd.concat([rows[:168], rows[84:]]), status=1)
    stored = record(rows[:-1])
    assert len(stored) == 31 and stored.items() < by_week(rows).items() and "'west 2025-07-14'" in cli.warnings
    record(pd.concat([rows, rows[-1:]]))
    assert "more rows than the history ever had for 'west 2025-07-14'" in cli.warnings


def sparse_orders(days, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.where(days.store == "west", 0.15, 4))
    return days.loc[days.index.repeat(counts)].assign(sales=rng.integers(1, 90, counts.sum()))


def test_a_quiet_site_gets_its_zeros_from_each_instalment(cli, plan):
    record, orders = (
        plan(sparse_orders(PAST, 0), "--period day --aggregate sum --absent zero"),
        sparse_orders(RESULTS[:32], 1),
    )
    orders = orders[orders.store != "west"]
    record(orders[orders.date < "2025-05-30"])
    stored = record(orders[orders.date >= "2025-05-30"])
    assert len(stored) == 32 and sum(stored.values()) == orders.sales.sum() and stored["west 2025-05-31"] == 0


def test_a_site_without_rows_is_named_and_an_outage_is_doubted(cli, plan):
    record = plan()
    assert len(record(RESULTS[RESULTS.store != "east"][:21])) == 3 and "no row for 'east 2025-05-26'" in cli.warnings
    assert record(RESULTS.drop(range(28, 56)), "--absent zero")["east 2025-06-02"] == 0
    assert "'east 2025-06-02'" in cli.warnings and "so 0 was recorded" in cli.warnings
    record(RESULTS[10:][RESULTS.date[10:] < "2025-06-02"])
    assert "incomplete" not in cli.warnings  # that week is already recorded


def test_a_new_site_is_passed_over_but_a_renamed_one_is_refused(cli, plan):
    record = plan()
    assert "'centre' is not in the history" in record(RESULTS.replace("east", "centre"), status=1)
    opened = RESULTS[RESULTS.store == "east"].assign(store="centre")[14:]
    assert record(pd.concat([RESULTS, opened]).assign(unit="EUR")) == by_week(RESULTS)
    assert "'centre' is not in the plan" in cli.warnings


def test_weeks_that_were_rescaled_after_resampling_are_whole(tmp_path):
    weeks = rsd.resample(DAYS, "date", "week", sums="sales", site="store")
    weeks["sales"] /= 1000
    design = rsd.plan_sites(weeks[weeks.date < START], 8, site="store", outcome="sales", carryover=0, start=START)
    assert rsd.Experiment.create(tmp_path / "t.rsd", design, 1).record_many(weeks[weeks.date == START]) == 4


def test_resampling_keeps_a_code_and_invents_no_hour():
    hours = pd.date_range("2025-03-08", periods=72, freq="h", tz="America/Chicago")
    gathered = rsd.resample(pd.DataFrame({"at": hours, "n": 1, "code": "007"}), "at", "hour", sums="n", absent="zero")
    assert gathered.n.tolist() == [1] * 72 and set(gathered.code) == {"007"}


def test_the_repeated_hour_of_a_series_is_not_summed_into_one_unit(tmp_path):
    times = pd.date_range("2024-10-28", periods=4 * 160, freq="15min", tz="America/Chicago")
    orders = pd.DataFrame({"at": times, "n": np.random.default_rng(0).poisson(9, len(times))})
    past = rsd.resample(orders[:576], "at", "hour", sums="n")
    trial = rsd.Experiment.create(tmp_path / "t.rsd", rsd.plan(past, 16, outcome="n", time="at", carryover=0), 1)
    trial.assign_many(orders[576::4].assign(unit=range(16)).drop(columns="n"))
    with pytest.warns(rsd.RsdWarning, match="two units share the hour"):
        trial.record_many(orders[576:])
    assert trial.table().outcome.isna().tolist() == [False, True, True] + [False] * 13


def test_without_a_start_a_table_that_overlaps_the_history_is_assigned_whole_or_refused(tmp_path):
    design = rsd.plan_sites(DAYS[:564], 8, site="store", outcome="sales", carryover=0)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    with pytest.raises(rsd.InputError, match="overlaps the history"):
        trial.record_many(RESULTS[:32])
    assert trial.assign_many(RESULTS[:32]).arm.tolist() == design.allocate(RESULTS[:32], 1).tolist()


def test_a_time_column_named_period_is_not_the_schedules(tmp_path):
    rows = DAYS[:160].assign(period=np.arange(1, 41).repeat(4)).drop(columns="date").rename(columns={"store": "site"})
    design = rsd.plan_sites(rows[:48], 28, time="period", outcome="sales", carryover=0, start=13)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    trial.record_many(rows[48:104].assign(arm=design.allocate(rows[48:104], 1)))
    assert trial.table().unit[0] == "north 13"
