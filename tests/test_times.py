"""Time as people log it."""

import numpy as np
import pandas as pd
import pytest

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


def hourly(hours, days=20, start="2024-10-15"):
    times = [day + pd.Timedelta(hours=hour) for day in pd.date_range(start, periods=days) for hour in hours]
    return pd.DataFrame({"at": times, "orders": np.random.default_rng(0).normal(50, 5, len(times))})


def split(log):
    return log.assign(date=log["at"].dt.strftime("%Y-%m-%d"), hour=log["at"].dt.hour).drop(columns="at")


def labels(design):
    return [label[:2] for label in design.engine.calendar.labels]


@pytest.mark.parametrize(
    ("hours", "settings", "expected"),
    [
        ([8, 12, 16], {}, ["08", "12", "16"]),
        ([22, 23, 24, 25], {}, ["22", "23", "00", "01"]),
        ([0, 6, 12, 18], {"day_start": 5}, ["06", "12", "18", "00"]),
    ],
)
def test_one_timestamp_column_from_plan_to_estimate(hours, settings, expected, tmp_path):
    design = rsd.plan_dynamic(hourly(hours), 8, time="at", outcome="orders", **settings)
    assert labels(design) == expected
    units = hourly(hours, 9, "2024-11-10")[len(settings) :][: design.n].assign(unit=range(design.n))
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    with pytest.raises(rsd.InputError, match="is next"):
        trial.assign_many(units[1:])
    arms = trial.assign_many(units).arm.to_numpy()
    trial.record_many(units.assign(orders=units.orders + 100 * (arms > 0)))
    assert trial.analyze().ate == pytest.approx(100, abs=10)
    rehearsed = rsd.compare(
        hourly(hours, 40), 8, outcome="orders", time="at", days=True, replications=10, designs=["dp"], **settings
    )
    assert "days" in rehearsed.recommendation


def test_a_night_keeps_its_order():
    log = split(hourly([0, 1, 2, 3])).replace({"hour": {0: 22, 1: 23, 2: 0, 3: 1}})
    design = rsd.plan_dynamic(log, 8, "date", outcome="orders")
    assert (
        labels(design) == ["22", "23", "0", "1"] and design.estimate(log[:32], design.allocate(log[:32]), "orders").se
    )


@pytest.mark.parametrize("form", [split, lambda log: log, lambda log: log.astype({"at": str})])
def test_the_day_of_a_clock_change_is_dropped(form):
    times = pd.date_range("2024-10-15", "2024-11-04 23:00", freq="h", tz="Europe/Paris")
    log = form(pd.DataFrame({"at": times, "orders": np.random.default_rng(0).normal(size=len(times))}))
    with pytest.warns(rsd.RsdWarning, match="2024-10-27.*clocks go back"):
        design = rsd.plan_dynamic(log, 8, "date", outcome="orders", time="at" if "at" in log else None)
    assert design.intervals == 24


@pytest.mark.parametrize("spell", [str, "{:02}:00".format])
def test_intervals_must_come_in_order_however_spelled(spell, tmp_path):
    log = split(hourly([8, 12, 16]))
    design = rsd.plan_dynamic(log.assign(hour=log.hour.map(spell)), 8, "date", outcome="orders")
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    trial.assign("a", {"hour": "08", "date": "2024-11-04"})
    for hour in ("08", "8:00", "25", "noon", 16):
        with pytest.raises(rsd.InputError, match="is next"):
            trial.assign("b", {"hour": hour})
    with pytest.raises(rsd.InputError, match="cannot come yet"):
        trial.assign("b", {"hour": 12, "date": "2024-11-05"})
    trial.assign_many([{"unit": hour, "hour": hour, "date": "2024-11-04"} for hour in ("12:00", "4:00 pm")])
    with pytest.raises(rsd.InputError, match="Day 1 is complete"):
        trial.assign("d", {"hour": 8, "date": "2024-11-04"})


@pytest.mark.parametrize(
    "spell", [lambda d: d.strftime("%Y%m%d").astype(int), lambda d: (d - pd.Timestamp("1899-12-30")).days]
)
def test_numbers_that_are_dates_give_the_same_estimate(spell):
    days = rsd.bike_days()[["bikers"]].assign(date=pd.date_range("2011-01-01", periods=365))
    fits = []
    for history in (days, days.assign(date=spell(pd.DatetimeIndex(days.date)))):
        design = rsd.plan(history[:300], 28, outcome="bikers", time="date", carryover=0)
        fits.append(design.estimate(days[300:328], design.allocate(days[300:328], 1), "bikers"))
    assert fits[0] == fits[1]


def test_finer_rows_are_summed_or_averaged_as_asked(cli):
    log = hourly(range(24), 40)[5:].assign(temp=1.0)
    days = rsd.resample(log, "at", "day", sums="orders")
    assert len(days) == 40 and days.orders[1] == pytest.approx(log.orders[19:43].sum()) and (days.temp == 1).all()
    with pytest.warns(rsd.RsdWarning, match="cut short"):
        assert len(rsd.resample(log[10:], "at", "day", sums=[])) == 39
    assert np.isnan(rsd.resample(log.assign(orders=log.orders.shift()), "at", "day", sums="orders").orders[0])
    with pytest.raises(rsd.InputError, match="period must be"):
        rsd.resample(log, "at", "7h", sums=[])

    log.to_csv("log.csv", index=False)
    line = "plan log.csv --time at --outcome orders --period"
    assert "--aggregate" in cli(f"{line} day --units 14 -o t.rsd", 1)
    assert "rows              40" in cli(f"{line} day --aggregate sum --units 14 -o t.rsd")
    assert "intervals         6" in cli(f"{line} 4h --aggregate mean --days 8 -o u.rsd")
