"""Files as people bring them: each is read rightly, or refused with its cause."""

import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from conftest import COMMAND, stores
from pyarrow import parquet

import rsd_nb as rsd
from rsd_nb.tables.columns import Column
from rsd_nb.tables.kinds import classify

RNG = np.random.default_rng(0)
SHOPS = pd.DataFrame({"store": [f"S{i:02}" for i in range(24)], "visits": RNG.integers(150, 400, 24)})
SHOPS["sales"] = 3 * SHOPS.visits + RNG.integers(-50, 50, 24)
CSV = SHOPS.to_csv(index=False)
SUMS = f"{SHOPS.visits.sum()},{SHOPS.sales.sum()}\n"


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "a.txt").write_text(content, "utf-8")
        return rsd.read_table(tmp_path / "a.txt", **options)

    return call


def same(table, expected=SHOPS):
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)


def below_header(row):
    return CSV.replace("\n", f"\n{row}", 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((CSV + f"{label},{SUMS}", "totals") for label in ("", "Total: all stores", "Gesamt", "合計")),
        (below_header(f"All,{SUMS}"), "totals"),
        *((below_header(row), "units of measure") for row in ("-,-,-\n", "id,count,EUR\n", ",,(kr)\n")),
    ],
)
def test_rows_that_are_not_units_are_left_out(read, text, message):
    with pytest.warns(rsd.RsdWarning, match=message):
        same(read(text))


@pytest.mark.filterwarnings("error")
def test_rows_that_only_resemble_those_stay(read):
    assert len(read(below_header("S99,NA,NA\n") + "Total Wine,300,900\n")) == 26


@pytest.mark.parametrize("form", ["{} kr", "₹{}", "CHF {}", "{} zł", "R$ {}", "{}円"])
def test_currencies(read, form):
    same(read(SHOPS.assign(sales=SHOPS.sales.map(form.format)).to_csv(index=False)))
    assert "mixes the currencies" in Column(pd.Series(["5 usd", form.format(7)])).problem


def test_spaces_and_several_tables(read):
    same(read(CSV.replace(",", " ")))
    same(read(SHOPS.to_string(index=False)))
    text = f"# Daily\nday,users\n0,50\n1,57\n\n# By store\n{CSV}"
    with pytest.raises(rsd.InputError, match="several tables.*--sheet 1"):
        read(text)
    same(read(text, sheet="2"))
    same(read(f"Report\nfrom 2024 to 2025\n\n{CSV}"))
    assert read("unit name\nstore 1\nstore 2\n").shape == (2, 1)


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
def test_points_that_may_be_thousands_are_asked_about(read, delimiter):
    text = SHOPS.assign(sales=SHOPS.sales.map(lambda n: f"{n:,}".replace(",", "."))).to_csv(index=False, sep=delimiter)
    with pytest.raises(rsd.InputError, match="--decimal"):
        read(text)
    same(read(text, decimal=","))
    assert read("a,b\n1.061,2\n2.250,3\n").a.tolist() == [1.061, 2.25]


@pytest.mark.parametrize(
    ("cells", "kind", "first"),
    [
        (["00:03:16", "00:05:13"], "number", 196),
        (["rs1", "rs2"], "category", "rs1"),
        (["Rs.5", "Rs. 7"], "number", 5),
        (["2024-03-01 8:00 PM EST", "2024-03-02 8:00 AM EST"], "date", pd.Timestamp("2024-03-01 20:00")),
        (["26:00", "3:30"], "number", 93600),
        (["2024-W01", "2024W02"], "date", pd.Timestamp("2024-01-01")),
        (["2024-Q2", "2024 Q3"], "date", pd.Timestamp("2024-04-01")),
        (["20240301", "20240302"], "date", pd.Timestamp("2024-03-01")),
        (["2024-03-01T00:30+02:00", "2024-03-02 00:30:00Z"], "date", pd.Timestamp("2024-03-01 00:30")),
        ([str(5550100000 + 7919 * i) for i in range(12)], "identifier", 5550100000),
    ],
)
def test_cells_get_their_kind(read, cells, kind, first):
    column = classify(Column(read("x,y\n" + "".join(f"{cell},1\n" for cell in cells)).x))
    assert (column.kind, column.values.iloc[0]) == (kind, first)


def test_na_is_kept_on_request(read):
    text = SHOPS.assign(region=["NA", "EU", "APAC", "EU", "NA", ""] * 4).to_csv(index=False)
    with pytest.warns(rsd.RsdWarning, match="4 of 24"):
        design = rsd.plan(
            read(text, keep=["NA"], text=["region"]), 10, ["region"], categorical=["region"], solver="greedy"
        )
    assert abs(design.start().assign({"region": "NA"})) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"store": [1, 2, 3] * 8}, "'store' is used as a number"),
        ({"visits": SHOPS.visits.where(SHOPS.index > 0, -999)}, "holds -999"),
        ({}, "'sales' is used as a covariate"),
    ],
)
def test_doubtful_columns_get_a_warning(change, message):
    with pytest.warns(rsd.RsdWarning) as caught:
        rsd.plan(SHOPS.assign(**change), 12, solver="greedy")
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
def test_renaming_levels_changes_nothing():
    table, results = stores(100), []
    for names in ({}, {"north": "z", "west": "a"}):
        renamed = table.assign(area=table.area.replace(names))
        design = rsd.plan(renamed[:70], 30, ["temp", "area"], "sales", solver="greedy")
        results.append(design.estimate(renamed[70:], design.allocate(renamed[70:], 1), "sales"))
    assert results[0] == results[1]


def workbook(path, change):
    SHOPS.to_excel(path, index=False)
    change(book := openpyxl.load_workbook(path))
    book.save(path)
    return rsd.read_table(path)


def test_workbooks(tmp_path):
    def hide_a_fuller_sheet(book):
        sheet = book.create_sheet("old", 0)
        sheet.sheet_state, book.active = "hidden", 1
        for row in range(40):
            sheet.append([f"c{row}", 1, 2, 3])

    def mix_text_and_numbers(book):
        book.active["B2"], book.active["C2"], book.active["C3"] = "0,5", 1.234, "2,5"

    path = tmp_path / "a.xlsx"
    same(workbook(path, hide_a_fuller_sheet))
    assert workbook(path, mix_text_and_numbers).sales[:2].tolist() == [1.234, 2.5]
    with pytest.warns(rsd.RsdWarning, match="stray cell"):
        same(workbook(path, lambda book: book.active.cell(1_000_000, 16_000, "x")))
    with pytest.warns(rsd.RsdWarning, match="formulas with no saved values"):
        workbook(path, lambda book: [book.active.cell(row, 4, "=B2" if row > 1 else "rate") for row in range(1, 26)])


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_statistical_formats(kind, tmp_path):
    table = SHOPS.assign(area=[1, 2] * 12)
    labels = {} if kind == "xport" else {"variable_value_labels": {"area": {1: "north", 2: "south"}}}
    getattr(pyreadstat, f"write_{kind}")(table, str(tmp_path / "a"), **labels)
    same(rsd.read_table(tmp_path / "a"), table.assign(area=["north", "south"] * 12) if labels else table)


def test_an_index_is_kept_and_other_libraries_tables_are_read(tmp_path):
    SHOPS.set_index(["store", "visits"]).to_parquet(tmp_path / "a.parquet")
    same(rsd.read_table(tmp_path / "a.parquet"))
    expected, frame = rsd.plan(SHOPS, 24, ["visits"], solver="greedy"), polars.from_pandas(SHOPS)
    arms = expected.allocate(SHOPS, 1)
    for table in (frame, pyarrow.Table.from_pandas(SHOPS)):
        design = rsd.plan(table, 24, ["visits"], solver="greedy")
        assert design.estimate(table, design.allocate(table, 1), table["sales"]) == expected.estimate(
            SHOPS, arms, "sales"
        )
    with pytest.raises(rsd.InputError, match="polars.LazyFrame. Call its collect"):
        rsd.plan(frame.lazy())


def repeated_text(path):
    column = pyarrow.DictionaryArray.from_arrays(np.zeros(100_000, "int32"), ["x" * 100_000])
    parquet.write_table(pyarrow.table({"a": column}), path, store_schema=False)


def many_zeros(path):
    zeros = pyarrow.array(np.zeros(1_000_000, "int8"))
    parquet.write_table(pyarrow.table({f"c{j}": zeros for j in range(60)}), path)


def vast_sheet(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<row/>" * 10_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit")
@pytest.mark.parametrize("write", [repeated_text, many_zeros, vast_sheet])
def test_a_small_file_that_unpacks_to_too_much_is_refused(write, tmp_path):
    write(path := tmp_path / "a")
    command = ["sh", "-c", 'ulimit -v 2500000; exec "$@"', "sh", *COMMAND, "check", path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert path.stat().st_size < 2e6 and result.stderr.startswith("error: The file unpacks to")


def test_the_record_is_read_like_the_history_and_never_by_a_guess(cli, tmp_path):
    SHOPS.to_csv("shops.csv", index=False)
    cli("plan shops.csv --units 24 --outcome sales --covariates visits --solver greedy -o t.rsd")
    cli("assign t.rsd --from shops.csv --unit-column store")
    (tmp_path / "dots.csv").write_text("store,sales\nS00,1.061\nS01,1.136\n")
    assert "--decimal" in cli("record t.rsd --from dots.csv", 1) and "--decimal" in cli("record t.rsd S02 1.050", 1)
    cli("record t.rsd --from dots.csv --decimal ,")
    cli("record t.rsd S02 1.050 --decimal ,")
    assert rsd.Experiment("t.rsd").table().outcome[:3].tolist() == [1061, 1136, 1050]

    german = SHOPS.assign(visits=SHOPS.visits * 4.5, date=pd.date_range("2024-01-01", periods=24).strftime("%d/%m/%Y"))
    german.to_csv("de.csv", index=False, sep=";", decimal=",")
    cli("plan de.csv --units 12 --covariates visits --outcome sales --time date --carryover 0 -o de.rsd")
    cli("assign de.rsd a visits=1.250 date=01/02/2024")
    assert rsd.Experiment("de.rsd").table().visits[0] == 1250
    (tmp_path / "ru.csv").write_bytes("unit,visits\nЛавка Юг,900\n".encode("cp1251"))
    assert "--encoding" in cli("assign de.rsd --from ru.csv", 1)
    assert "Лавка Юг" in cli("assign de.rsd --from ru.csv --encoding cp1251")
    (tmp_path / "blank.csv").write_text("unit,visits\nb,900\n,800\n")
    assert "Row 2" in cli("assign de.rsd --from blank.csv", 1) and "--fixed" in cli("assign de.rsd c visits=1 arm=1", 1)
    assert "--unit-column" in cli("assign de.rsd --from shops.csv", 1)


def test_odd_names_and_values_are_flagged(trial, units):
    unit = units.iloc[0].to_dict()
    trial.assign("2024-03-01 00:00:00", unit)  # as an earlier release named a workbook's date
    for name in ("2024-03-01", datetime(2024, 3, 1), datetime(2024, 3, 2), "2024-03-02", "S01"):
        trial.assign(name, unit)
    assert trial.table().unit.tolist() == ["2024-03-01 00:00:00", "2024-03-02", "S01"]
    with pytest.warns(rsd.RsdWarning, match="letter case"):
        trial.assign("s01", unit)
    with pytest.warns(rsd.RsdWarning, match="'temp' = -999"):
        trial.assign("a", unit | {"temp": -999})
    with pytest.raises(rsd.InputError, match="yes or no"):
        trial.assign("b", unit | {"open": 2})
    with pytest.warns(rsd.RsdWarning, match="far off"):
        trial.record("2024-03-01", 5000)


COUNTS = "".join(f"p{i},{i % 3 == 0:d},{30 + 7 * i % 23}\n" for i in range(1, 14))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        f"id,events,age\n{COUNTS}p14,4,41\n",
        f"id,events,age\n{COUNTS}Walker,4,41\n",
        f"id,events,age\n{COUNTS}Total,0,41\n",
        f"id,events,age\np0,4,41\n{COUNTS}",
        f"id,events,age\n{COUNTS.replace('p', '')}14,4,41\n",
        "id,events\n" + "".join(f"{name},{i % 3 == 0:d}\n" for i, name in enumerate("abcdefghijkl")) + "m,4\nn,8\n",
    ],
)
def test_a_chance_sum_or_a_bare_name_is_not_a_total(read, text):
    assert len(read(text)) == 14


@pytest.mark.parametrize("row", ["Total,,{1}", "Total,{0},{1}", ",{0},{1}"])
def test_a_total_among_dates_leaves_them_dates(read, row):
    days = SHOPS.assign(store=pd.date_range("2024-01-01", periods=24))
    with pytest.warns(rsd.RsdWarning, match="totals"):
        same(read(days.to_csv(index=False) + row.format(*SUMS.split(","))), days)


@pytest.mark.parametrize("row", [",,-\n", ",–,\n", "-,,\n"])
def test_a_row_of_dashes_gives_no_units(read, row):
    with pytest.warns(rsd.RsdWarning, match="units of measure"):
        same(read(below_header(row)))


@pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_labelled_outcome_is_its_numbers(kind, tmp_path):
    table, path = SHOPS.assign(died=[0, 1, 0] * 8), tmp_path / "a"
    getattr(pyreadstat, f"write_{kind}")(table, str(path), variable_value_labels={"died": {0: "Alive", 1: "Dead"}})
    fits = []
    for source in (table, path, rsd.read_table(path)):
        design = rsd.plan(source, 24, ["visits"], "died", solver="greedy")
        fits.append(design.estimate(source, design.allocate(source, 1), "died"))
    assert fits[0] == fits[1] == fits[2]


@pytest.mark.parametrize(
    ("form", "second"), [("%tm", "2020-02"), ("%tq", "2020-04"), ("%th", "2020-07"), ("%tw", "2020-01-08")]
)
def test_statas_periods_are_dates(form, second, tmp_path):
    first = 60 * {"%tm": 12, "%tq": 4, "%th": 2, "%tw": 52}[form]
    table = pd.DataFrame({"when": [first, first + 1, np.nan], "y": 1})
    pyreadstat.write_dta(table, str(tmp_path / "a"), variable_format={"when": form})
    assert rsd.read_table(tmp_path / "a").when[:2].tolist() == [pd.Timestamp("2020"), pd.Timestamp(second)]


def test_a_long_table_shows_its_date_order_after_its_first_rows(tmp_path):
    days = pd.date_range("2024-01-01", periods=20).repeat(400)
    pd.DataFrame({"day": days.strftime("%d/%m/%Y"), "due": "02/03/2024"}).to_csv(tmp_path / "a.csv", index=False)
    assert pd.Timestamp(rsd.read_table(tmp_path / "a.csv").due[0]) == pd.Timestamp("2024-03-02")
