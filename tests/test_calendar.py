"""The calendar goes out to the staff, and comes back with the outcomes."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

import rsd_nb as rsd
from rsd_nb.live.walkthrough import fill_workbook

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
NAMES = ["=1+1", "007", "a/b:c", "A:B/C", "History", "<b>Café & 'Bar'</b> with a name that is much too long"]
PLAN = "plan past.csv --site shop --time day --outcome sales --days 28 --hold 7 --carryover 0 --seed 1"
RAN = "arm that ran, if another"


def sales(days=140, sites=NAMES):
    rows = pd.MultiIndex.from_product([pd.date_range("2025-01-06", periods=days), sites], names=["day", "shop"])
    return pd.DataFrame({"sales": np.random.default_rng(0).normal(100, 5, len(rows)).round(1)}, rows).reset_index()


@pytest.fixture
def planned(cli):
    sales()[: 6 * 112].to_csv("past.csv", index=False)
    cli(f"{PLAN} --arm-names 'None,=New' --calendar c.xlsx --calendar c.html -o t.rsd")
    return rsd.Experiment("t.rsd")


def figure_for(row):
    return {"sales": 1000 * NAMES.index(row["shop"]) + row["day"].day}


def test_each_site_has_a_sheet_with_its_own_dates_and_arms(planned):
    book, schedule = load_workbook("c.xlsx"), planned.schedule()
    assert len(book.worksheets) == 7 and len({name.lower() for name in book.sheetnames}) == 7
    for sheet, name in zip(book.worksheets[1:], NAMES, strict=True):
        header, *rows = sheet.values
        own = schedule[schedule.site == name]
        assert header == ("day", "weekday", "shop", "planned arm", "sales", RAN) and rows[0][1] == "Monday"
        expected = zip(own.day, own.site, own.arm.map({-1: "None", 1: "=New"}), strict=True)
        assert [(row[0], row[2], row[3]) for row in rows] == list(expected)
    assert schedule.day.min() == pd.Timestamp("2025-04-28")


def test_the_users_text_stays_text(planned):
    with zipfile.ZipFile("c.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    page = planned.path.with_name("c.html").read_text("utf-8")
    assert "&lt;b&gt;Café &amp;" in page and "<b>" not in page
    assert re.sub("<.*?>", "", page).count("Monday 2025-04-28 to Sunday") >= 6


def test_the_filled_workbook_records_each_outcome_in_its_place(cli, planned):
    fill_workbook("c.xlsx", lambda row: figure_for(row) if row["day"].month == 4 else {})
    assert cli("record t.rsd --from c.xlsx") == "Recorded 18 outcomes.\n"
    fill_workbook("c.xlsx", figure_for)
    cli("record t.rsd --from c.xlsx")
    table = planned.table()
    assert table.outcome.tolist() == [
        figure_for({"shop": s, "day": pd.Timestamp(d)})["sales"] for s, d in zip(table.shop, table.day, strict=True)
    ]
    assert planned.status()["finished"] and planned.audit() == 168
    cli("schedule t.rsd --calendar again.xlsx")
    assert rsd.read_table("again.xlsx").sales.tolist() == rsd.read_table("c.xlsx").sales.tolist()


def test_one_sheet_may_come_back_alone_as_csv(cli, planned):
    fill_workbook("c.xlsx", figure_for)
    rsd.read_table("c.xlsx", sheet="007", text=["shop"]).to_csv("one.csv", index=False)
    assert cli("record t.rsd --from one.csv") == "Recorded 28 outcomes.\n" and set(planned.table().shop) == {"007"}


def test_a_departure_is_read_under_the_users_names_old_and_new(cli, planned):
    other = {"None": "=New", "=New": "none"}
    departs = {("007", 1), ("007", 8), ("History", 1)}

    def values(row):
        return figure_for(row) | (
            {RAN: "'" + other[row["planned arm"]] if row["planned arm"] == "None" else "none"}
            if (row["shop"], row["day"].day) in departs
            else {}
        )

    fill_workbook("c.xlsx", values)
    planned.rename(arm_names=["Old", "New"])
    cli("record t.rsd --from c.xlsx")
    assert planned.status()["departures"] == 3
    with pytest.raises(rsd.InputError, match="already stands for another arm"):
        planned.rename(arm_names=["New", "Old"])


def test_another_plans_workbook_is_refused_and_nothing_is_kept(cli, planned):
    cli(f"{PLAN} --seed 2 --arm-names 'None,=New' --calendar other.xlsx -o other.rsd")
    fill_workbook("other.xlsx", figure_for)
    assert "is not this plan's" in cli("record t.rsd --from other.xlsx", 1) and planned.status()["assigned"] == 0


def test_a_bad_cell_is_named_by_its_site_and_date(cli, planned):
    fill_workbook(
        "c.xlsx", lambda row: {"sales": "lots"} if (row["shop"], row["day"].day) == ("History", 5) else figure_for(row)
    )
    assert "for History, 2025-05-05" in cli("record t.rsd --from c.xlsx", 1)


def test_zeros_for_a_closure_are_doubted_and_can_be_taken_back(cli, planned):
    def is_shut(row):
        return row["shop"] == "007" and row["day"].month == 4

    fill_workbook("c.xlsx", lambda row: {"sales": 0 if is_shut(row) else 100 + row["day"].day % 5})
    cli("record t.rsd --from c.xlsx")
    assert "is 0, which the history never had" in cli.warnings and "is 0, which" in planned.analyze().warnings[0]
    fill_workbook("c.xlsx", lambda row: {"sales": "Closed"} if is_shut(row) else {})
    assert "is now given as shut" in cli("record t.rsd --from c.xlsx", 1) and planned.status()["recorded"] == 168
    cli("record t.rsd --from c.xlsx --correct")
    cli("record t.rsd --from c.xlsx")
    fresh = rsd.Experiment.create("fresh.rsd", planned.design, 1, arm_names=["None", "=New"])
    assert fresh.record_many("c.xlsx") == planned.status()["recorded"] == 165
    assert planned.analyze().ci == fresh.analyze().ci and planned.corrections().new.tolist() == ["shut"] * 3
    cli("record t.rsd '007 2025-04-28' 0")
    assert planned.status()["recorded"] == 166
    assert cli("record t.rsd '007 2025-04-28' shut --correct") == "Recorded that it was shut.\n"
    assert planned.status()["recorded"] == 165 and planned.audit() == 168


@pytest.mark.parametrize("options", ["--site shop --looks 2 --days 42", "--days 28"])
def test_a_last_day_that_was_shut_ends_the_test(cli, options):
    rows = sales(sites=NAMES if "site" in options else ["only"])
    rows.to_csv("past.csv", index=False)
    cli(f"plan past.csv --time day --outcome sales --hold 7 --carryover 0 {options} --calendar c.xlsx -o t.rsd")
    export = rsd.read_table("c.xlsx", text=["shop"]).filter(["day", "shop"])
    figures = [str(100 + row % 11) for row in range(len(export))]
    export.assign(sales=np.where(export.day == export.day.max(), "shut", figures)).to_csv("later.csv", index=False)
    cli("record t.rsd --from later.csv")
    fit = json.loads(cli("analyze t.rsd --json"))
    assert fit["finished"] and fit.get("stop", True) and not any("unfinished" in note for note in fit["warnings"])


def test_shut_in_a_guardrails_cell_leaves_the_main_outcome(cli):
    sales().to_csv("past.csv", index=False)
    cli(f"{PLAN} --guardrails returns --calendar c.xlsx -o t.rsd")
    fill_workbook("c.xlsx", lambda row: {"sales": 100, "returns": "closed" if row["shop"] == "007" else 2})
    assert cli("record t.rsd --from c.xlsx") == f"Recorded {168 + 140} outcomes.\n"
    assert "whole unit" in cli("record t.rsd '007 2025-05-26' shut --name returns --correct", 1)


def test_a_workbook_is_never_overwritten(cli, planned):
    assert "never overwritten" in cli("schedule t.rsd --calendar c.xlsx", 1)
    assert (
        "never overwritten" in cli(f"{PLAN} --calendar c.xlsx -o new.rsd", 1)
        and not planned.path.with_name("new.rsd").exists()
    )


def test_a_start_that_is_given_later_holds_for_the_record(cli):
    rows = sales(160)
    rows[: 6 * 112].to_csv("past.csv", index=False)
    rows.to_csv("all.csv", index=False)
    cli(f"{PLAN} -o t.rsd")
    printed = cli("schedule t.rsd")
    assert "Give start" in cli("schedule t.rsd --calendar c.xlsx", 1)
    cli("schedule t.rsd --calendar c.xlsx --start 2025-05-05")
    assert "plan a new file" in cli("schedule t.rsd --calendar d.xlsx --start 2025-05-12", 1)
    assert [line.rpartition(",")[0] for line in cli("schedule t.rsd").splitlines()] == printed.splitlines()
    cli("record t.rsd --from all.csv")
    table = rsd.Experiment("t.rsd").table()
    assert (table.day.min()[:10], len(table)) == ("2025-05-05", 168)


def test_a_series_of_weekdays_skips_the_weekends_and_a_closed_day_is_no_peek(cli):
    rows = sales(sites=["only"]).query("day.dt.day_of_week < 5").assign(note=lambda table: table.sales * 2)
    rows.to_csv("past.csv", index=False)
    cli("plan past.csv --time day --outcome sales --days 20 --hold 5 --carryover 0 --calendar c.xlsx -o t.rsd")
    calendar = rsd.read_table("c.xlsx")
    assert calendar.day.tolist() == pd.bdate_range("2025-05-26", periods=20).tolist()
    assert calendar.groupby(calendar.index // 5)["planned arm"].nunique().eq(1).all()
    fill_workbook("c.xlsx", lambda row: {} if row["day"].day == 26 else {"sales": 100 + row["day"].day % 3})
    assert cli("record t.rsd --from c.xlsx") == "Recorded 19 outcomes.\n"
    assert not any("unfinished" in note for note in json.loads(cli("analyze t.rsd --json"))["warnings"])


def test_a_plan_from_finer_rows_takes_whole_periods_and_their_parts(cli):
    sales(280).assign(visits=500).to_csv("past.csv", index=False)
    options = "--period week --aggregate sum --denominator visits --guardrails returns --carryover 0"
    cli(f"plan past.csv --site shop --time day --outcome sales --units 8 {options} --calendar c.xlsx -o t.rsd")
    assert rsd.read_table("c.xlsx").covers[0] == "Monday 2025-10-13 to Sunday 2025-10-19"
    fill_workbook("c.xlsx", lambda row: {"sales": 700, "visits": 3500, "returns": 4})
    cli("record t.rsd --from c.xlsx")
    assert rsd.Experiment("t.rsd").table()[["outcome", "denominator", "returns"]].eq([700, 3500, 4]).all(axis=None)


def test_a_launch_leaves_its_excluded_sites_out(cli):
    sales().to_csv("past.csv", index=False)
    options = "--days 14 --no-switch --treat 2 --exclude History --calendar c.xlsx"
    cli(f"plan past.csv --site shop --time day --outcome sales {options} -o t.rsd")
    assert set(rsd.read_table("c.xlsx").shop) == set(NAMES) - {"History"}


@pytest.mark.parametrize(
    "options, message",
    [
        ("--units 20 --covariates sales --solver coin --calendar c.xlsx", "as its unit arrives"),
        ("--units 20 --time day --covariates sales --calendar c.xlsx", "that period's covariates"),
        ("--units 20 --time day --calendar c.pdf", "workbook (.xlsx) or a page"),
        ("--units 20 --time day --arm-names one", "2 different names"),
        ("--units 20 --time day --arm-names treatment,new", "stands for another arm"),
    ],
)
def test_a_refused_plan_leaves_no_file(cli, tmp_path, options, message):
    sales(sites=["only"]).to_csv("past.csv", index=False)
    assert message in cli(f"plan past.csv {options} -o t.rsd", 1) and not (tmp_path / "t.rsd").exists()
