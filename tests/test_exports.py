"""`record` takes the export that people have, and the package's own files."""

import io
import json
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import daily_sales, run_command

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
START = pd.Timestamp("2025-05-26")
SITES = "--units 8 --site store --time date --outcome sales --carryover 0 --seed 1"
WEEKS = f"{SITES} --period week --aggregate sum"
DAYS = daily_sales(30)


def save(table, name="export.csv", **options):
    table.to_csv(name, index=False, **options)
    return name


def weekly(days):
    """The sums, worked out without the package."""
    return days.groupby(["store", days.date.dt.to_period("W").dt.start_time]).sales.sum()


def recorded(path="t.rsd"):
    table = rsd.Experiment(path).table()
    return table.set_index(["store", pd.to_datetime(table.date)]).outcome.dropna().sort_index()


def during(days):
    return days[(days.date >= START) & (days.date < START + pd.Timedelta(weeks=8))]


@pytest.fixture
def export(cli):
    """Plans from the daily history, and gives all the days, with 10 added to each treated one."""
    cli(f"plan {save(DAYS[DAYS.date < START], 'past.csv')} {WEEKS} --start {START.date()} -o t.rsd")
    arms = rsd.load("t.rsd").allocate(during(DAYS), 1)
    return DAYS.assign(sales=DAYS.sales.add(pd.Series(10 * (arms > 0), during(DAYS).index), fill_value=0))


def test_the_raw_export_gives_the_right_answer_and_twice_changes_nothing(cli, export):
    assert "Recorded 32" in cli(f"record t.rsd --from {save(export)}")
    assert "before the start were passed over: 20 periods" in cli.warnings and "after the end" in cli.warnings
    assert recorded().to_dict() == weekly(during(export)).to_dict()
    fit, before = json.loads(cli("analyze t.rsd --json")), Path("t.rsd").read_bytes()
    assert fit["finished"] and fit["ci"][0] < 70 < fit["ci"][1] < 85 and not fit["warnings"]
    for same in (
        export.sample(frac=1, random_state=0),
        weekly(export).reset_index(),
        export.pivot(index="date", columns="store", values="sales").reset_index(),
    ):
        cli(f"record t.rsd --from {save(same)}")
    assert Path("t.rsd").read_bytes() == before and "all 32 arms" in cli("audit t.rsd")


@pytest.mark.parametrize("days", [1, 2, 6, 8, 13, 20])
def test_an_export_that_stops_inside_a_week_names_it(cli, export, days):
    so_far = during(export)[: 4 * days]
    cli(f"record t.rsd --from {save(so_far)}")
    assert f"'east {(START + pd.Timedelta(weeks=days // 7)).date()}'" in cli.warnings and "incomplete" in cli.warnings
    assert recorded().to_dict() == weekly(so_far[: 28 * (days // 7)]).to_dict()
    cli(f"record t.rsd --from {save(export)}")
    assert recorded().to_dict() == weekly(during(export)).to_dict()


@pytest.mark.parametrize("weeks", [1, 2, 8])
def test_weekly_totals_dated_on_sundays_are_whole(cli, export, weeks):
    sums = weekly(during(export)[: 28 * weeks])
    cli(f"record t.rsd --from {save(sums.reset_index().assign(date=lambda t: t.date + pd.Timedelta(days=6)))}")
    assert recorded().to_dict() == sums.to_dict()


@pytest.mark.parametrize("remedy", ["--absent zero", "--complete"])
def test_a_missing_day_is_named_until_the_user_explains_it(cli, export, remedy):
    holed = export[(export.store != "south") | (export.date != "2025-06-04")]
    assert (
        "Recorded 31" in cli(f"record t.rsd --from {save(holed)}")
        and "not recorded: 'south 2025-06-02'." in cli.warnings
    )
    cli(f"record t.rsd --from export.csv {remedy}")
    assert recorded().to_dict() == weekly(during(holed)).to_dict()


def test_a_changed_value_is_shown(cli, export):
    cli(f"record t.rsd --from {save(export)}")
    old, before = recorded()["west", START], Path("t.rsd").read_bytes()
    save(export.assign(sales=export.sales + 5 * ((export.store == "west") & (export.date == START))))
    change = f"'west 2025-05-26' already has the outcome {old:.0f}, and is now given {old + 5:.0f}"
    assert change in cli("record t.rsd --from export.csv", 1) and Path("t.rsd").read_bytes() == before
    cli("record t.rsd --from export.csv --correct")
    assert change in cli.warnings and recorded()["west", START] == old + 5


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("store", "", "'store' is missing in row 601"),
        ("store", "nowhere", "'nowhere' is not in the history.*in row 601"),
        ("date", "2025-06-31", "'2025-06-31' in row 601 is not one"),
        ("date", "", "missing in row 601"),
        ("date", "2025-06-04", "in row 601 repeats"),
        ("sales", "lots", "'lots' in row 601"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(export, column, cell, message):
    trial, rows = rsd.Experiment("t.rsd"), export.astype(str)
    before, rows.loc[600, column] = trial.path.read_bytes(), cell
    with pytest.raises(rsd.InputError, match=message):
        trial.record_many(save(rows))
    assert trial.path.read_bytes() == before


def test_months_of_working_days_and_a_store_that_shuts_on_fridays(tmp_path):
    days = daily_sales(92)
    days = days[(days.date.dt.day_of_week < 5) & ((days.store != "east") | (days.date.dt.day_of_week != 4))]
    months = rsd.resample(days[days.date < "2026-04"], "date", "month", sums="sales", site="store")
    design = rsd.plan_sites(months, 6, "store", "date", "sales", carryover=0, start="2026-04-30")
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    with pytest.warns(rsd.RsdWarning, match="incomplete.*'north 2026-09-01'"):
        assert trial.record_many(days[days.date < "2026-09-30"]) == 20
    assert trial.record_many(days) == 24
    assert trial.table().outcome.sum() == days.sales[days.date.between("2026-04-01", "2026-09-30")].sum()


def orders(per_day, days=70, seed=0):
    rng, count = np.random.default_rng(seed), round(3 * per_day * days)
    seconds = 86_400 * rng.integers(days, size=count) + rng.integers(9 * 3600, 21 * 3600, count)
    times = pd.Timestamp("2025-03-31") + pd.to_timedelta(np.sort(seconds), unit="s")
    return pd.DataFrame({"store": rng.choice(list("abc"), count), "date": times, "sales": rng.integers(5, 40, count)})


def test_a_day_without_orders_is_asked_about_and_the_answer_remembered(cli):
    log = orders(0.8)
    line = f"plan {save(log[log.date < START])} {SITES} --period day --aggregate sum --start {START.date()}"
    assert "--absent" in cli(f"{line} -o t.rsd", 1)
    assert "rows              168" in cli(f"{line} --absent zero -o t.rsd")
    assert "rows              168" not in cli(f"{line} --absent unknown -o u.rsd")
    cli(f"record t.rsd --from {save(log)}")
    assert len(recorded()) == 24 and recorded().sum() == log.sales[log.date.between(START, "2025-06-03")].sum()
    with pytest.warns(rsd.RsdWarning, match="taken as unknown"):
        assert rsd.resample(log, "date", "day", sums="sales", site="store").sales.min() > 0


def test_orders_that_stop_at_noon_leave_the_day_incomplete(cli):
    log = orders(40)
    cli(f"plan {save(log[log.date < START])} {SITES} --period day --aggregate sum --start {START.date()} -o t.rsd")
    assert "Recorded 9" in cli(f"record t.rsd --from {save(log[log.date < '2025-05-29 12:00'])}")
    assert "'a 2025-05-29'" in cli.warnings


def test_a_site_that_opened_late_gets_no_zeros():
    days = DAYS[(DAYS.store != "west") | (DAYS.date >= START)]
    assert rsd.resample(days, "date", "week", sums="sales", site="store", absent="zero").sales.min() > 500


def test_without_a_start_the_history_is_not_taken_for_the_experiment(cli):
    cli(f"plan {save(DAYS[DAYS.date < START])} {WEEKS} -o t.rsd")
    assert "no start" in cli(f"record t.rsd --from {save(DAYS)}", 1)
    assert "is incomplete" in cli(f"record t.rsd --from {save(during(DAYS)[8:])}", 1)
    cli(f"record t.rsd --from {save(DAYS[DAYS.date < '2025-06-16'])}")
    assert "Monday 2025-05-26" in cli.warnings and recorded().to_dict() == weekly(during(DAYS)[:84]).to_dict()


def test_a_plan_from_weekly_rows_gathers_days_on_request(cli):
    cli(f"plan {save(weekly(DAYS[DAYS.date < START]).reset_index())} {SITES} --start {START.date()} -o t.rsd")
    assert "--aggregate" in cli(f"record t.rsd --from {save(DAYS)}", 1)
    cli("record t.rsd --from export.csv --aggregate sum")
    assert recorded().to_dict() == weekly(during(DAYS)).to_dict()


def test_a_series_of_a_ratio_and_a_guardrail_from_finer_rows(cli):
    days = daily_sales(38, names=["a"]).drop(columns="store")
    days = days.assign(visits=3 * days.sales + days.index % 5, cost=2.0, temp=days.index % 13)
    options = "--time date --outcome sales --denominator visits --covariates temp --guardrails cost --carryover 0"
    cli(f"plan {save(days[:210])} --units 8 {options} --period week --aggregate sum -o t.rsd")
    assert "not been assigned" in cli(f"record t.rsd --from {save(days[210:])}", 1)
    cli("assign t.rsd --from export.csv")
    cli(f"record t.rsd --from {save(days)}")
    table, weeks = rsd.Experiment("t.rsd").table(), days[210:].groupby(np.arange(56) // 7)
    assert table.denominator.tolist() == weeks.visits.sum().tolist() and (table.cost == 14).all()
    assert table.temp.tolist() == pytest.approx(weeks.temp.mean().tolist())
    before = Path("t.rsd").read_bytes()
    cli("export t.rsd -o own.csv")
    assert "Recorded 16" in cli("record t.rsd --from own.csv") and Path("t.rsd").read_bytes() == before


@pytest.mark.parametrize("start", [f"--start {START.date()}", ""])
@pytest.mark.parametrize("time", ["date", "period"])
def test_the_schedule_with_its_outcomes_filled_in(cli, start, time):
    past = DAYS[DAYS.date < START].replace({"north": "=north", "south": "007"}).rename(columns={"date": time})
    cli(f"plan {save(past)} {WEEKS.replace('date', time)} {start} -o t.rsd")
    schedule = pd.read_csv(io.StringIO(cli("schedule t.rsd")), dtype={"site": str})
    schedule["sales"] = 900.0 + schedule.index
    assert "Recorded 12" in cli(f"record t.rsd --from {save(schedule.assign(sales=schedule.sales[:12]))}")
    cli(f"record t.rsd --from {save(schedule)}")
    table = rsd.Experiment("t.rsd").table()
    assert table[["arm", "outcome"]].to_numpy().tolist() == schedule[["arm", "sales"]].to_numpy().tolist()
    assert "differs" not in cli.warnings and table.unit[0].endswith("2025-05-26")
    cli(f"record t.rsd --from {save(schedule.assign(arm=-schedule.arm))}")
    assert "'arm' differs" in cli.warnings


@pytest.mark.parametrize("code_page", ["cp1252", "ascii"])
def test_redirected_output_keeps_every_letter(cli, code_page):
    def printed(*arguments):
        result = run_command(*arguments, env=os.environ | {"PYTHONIOENCODING": code_page}, encoding="utf-8")
        assert "Łódź" in result.stdout
        return pd.read_csv(io.StringIO(result.stdout))

    days = DAYS.replace({"north": "Łódź"})
    cli(f"plan {save(days[days.date < START])} {WEEKS} --start {START.date()} -o t.rsd")
    for table in (
        printed("assign", "t.rsd", "--from", save(days)),
        printed("schedule", "t.rsd"),
        printed("export", "t.rsd"),
    ):
        assert "Recorded 32" in cli(f"record t.rsd --from {save(table.assign(outcome=900))}")


LIST = pd.DataFrame({"store": [f"s{i}" for i in range(12)], "size": [30, 37, 44, 51, 35, 42, 49, 33, 40, 47, 31, 38]})


@pytest.mark.parametrize("name", ["+4470", "=A1", "-x", "@home", "'+quoted", "007", "Total", "NA"])
def test_a_printed_name_reads_back_and_its_row_is_never_dropped(cli, name):
    printed = cli(f"plan {save(LIST.replace({'s11': name}))} --together --unit-column store -o t.rsd")
    results = pd.read_csv(io.StringIO(printed), dtype=str, keep_default_na=False).assign(outcome=[100] * 11 + [1100])
    assert "Recorded 12" in cli(f"record t.rsd --from {save(results.drop(columns='arm'))}")
    assert rsd.Experiment("t.rsd").table().iloc[-1][["unit", "outcome"]].tolist() == [name, 1100]


def test_identifiers_keep_their_zeros_and_are_listed_once(cli):
    ids = LIST.assign(store=[f"{i:03}" for i in range(12)]).rename(columns={"store": "store_id"})
    assert (
        "\n001," in cli(f"plan {save(ids)} --together -o t.rsd") and rsd.read_table("export.csv").store_id[1] == "001"
    )
    assert "Recorded 12" in cli("record t.rsd --from export.csv --outcome-column size")
    twice = pd.concat([LIST, LIST.assign(store=" " + LIST.store)])
    assert "rows 1 and 13" in cli(f"plan {save(twice)} --together --unit-column store -o u.rsd", 1)


@pytest.mark.parametrize("cells", [[Decimal("1.250"), Decimal("2.375")], [1.25, "2,375"], [Decimal("1.25"), 2.375]])
def test_a_typed_cell_is_never_parsed_again(cli, cells):
    save(LIST.assign(size=LIST["size"] + 0.5), sep=";", decimal=",")
    cli("plan export.csv --together --unit-column store -o t.rsd")
    trial, table = rsd.Experiment("t.rsd"), pd.DataFrame({"store": ["s0", "s1"], "outcome": cells})
    trial.record_many(table)
    trial.record("s2", cells[0])
    if len(set(map(type, cells))) == 1:
        table.to_parquet("typed.parquet")
        cli("record t.rsd --from typed.parquet")
    assert trial.table().outcome[:3].tolist() == [1.25, 2.375, 1.25]


def test_kept_labels_are_honoured_and_remembered(cli):
    save(LIST.assign(pin=["NA"] * 4 + [""] * 8, region=["NA", "EU"] * 6))
    cli("plan export.csv --units 12 --covariates region --treatments NA,B --keep NA --solver greedy -o t.rsd")
    cli("assign t.rsd --from export.csv --unit-column store --fixed pin --together")
    table = rsd.Experiment("t.rsd").table()
    assert (table.arm[:4] == "NA").all() and table.fixed.sum() == 4 and table.region[0] == "NA"
