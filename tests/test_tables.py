import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsd_nb as rsd
from rsd_nb.tables import layout
from rsd_nb.tables.cells import to_numbers
from rsd_nb.tables.columns import Column
from rsd_nb.tables.kinds import classify, describe

CLEAN = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-05", periods=12),
        "température": [0.5, -1.25, np.nan, 3.125] * 3,
        "sales": [1250.0, 980, 1_200_300, 15] * 3,
        "area": ["münchen", "a, b", "none"] * 4,
        "open": [True, False] * 6,
    }
)


def as_read(table):
    return [describe(classify(Column(table[name]))) | {"name": name.casefold()} for name in table]


def spelled(**formats):
    return CLEAN.assign(**{name: CLEAN[name].map(how, na_action="ignore") for name, how in formats.items()})


def german(value):
    return f"{value:,}".removesuffix(".0").translate(str.maketrans(",.", ".,"))


TEXTS = {
    "plain": CLEAN.to_csv(index=False),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "carriage returns": CLEAN.to_csv(index=False, lineterminator="\r"),
    "semicolons": spelled(température=german, sales=german).to_csv(index=False, sep=";", date_format="%d.%m.%Y"),
    "quoted commas": spelled(température=german).assign(sales=CLEAN.sales.astype(int)).to_csv(index=False),
    "thousands": spelled(sales="{:,.0f}".format).to_csv(index=False),
    "spaced thousands": spelled(sales=lambda x: f"{x:,.0f}".replace(",", "\u202f")).to_csv(index=False),
    "currency": spelled(sales="${:,.2f}".format).to_csv(index=False),
    "title": "Sales, by day\n\n" + CLEAN.to_csv(index=False),
    "padded title": "Sales,,,,\n,,,,\n" + CLEAN.to_csv(index=False),
    "fenced": f"```csv\n{CLEAN.to_csv(index=False)}```\n",
    "delimiter line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "empty rows": CLEAN.to_csv(index=False).replace("\n", "\n\n,,,,\n \n", 4),
    "trailing delimiter": CLEAN.to_csv(index=False).replace("\n", ",\n"),
    "repeated header": CLEAN[:6].to_csv(index=False) + CLEAN[6:].to_csv(index=False),
    "case and spaces": spelled(area=lambda x: f" {x.upper()} ")
    .rename(columns=lambda x: f" {x.upper()} ")
    .to_csv(index=False),
    "yes and no": spelled(open={True: "Yes", False: "no"}.get).to_csv(index=False),
    **{f"missing as {word}": CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", "n/a", "#N/A", "-", "None")},
    **{form: CLEAN.to_csv(index=False, date_format=form) for form in ("%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y")},
}


@pytest.mark.parametrize("name", TEXTS)
def test_spellings_read_as_the_clean_table(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS[name].encode())
    assert as_read(rsd.read_table(tmp_path / "a.csv")) == as_read(CLEAN)


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_read_as_the_clean_table(encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS["plain"].encode(encoding))
    assert as_read(rsd.read_table(tmp_path / "a.csv")) == as_read(CLEAN)


def test_a_cyrillic_code_page_is_found_and_named(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        ("город,продажи\n" + "Москва,1\nНовосибирск,2\nЕкатеринбург,3\n" * 5).encode("cp1251")
    )
    with pytest.warns(rsd.RsdWarning, match="cp1251"):
        assert rsd.read_table(tmp_path / "a.csv").columns.tolist() == ["город", "продажи"]


def test_workbooks_and_parquet_read_as_the_clean_table(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.to_excel(book, index=False, startrow=3, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Sales"
    for name in ("a.parquet", "a.xlsx"):
        assert as_read(rsd.read_table(tmp_path / name)) == as_read(CLEAN)


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_number_survives_any_separators(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert to_numbers(pd.Series([text]), marks[1])[0] == float(f"{value:.4f}")


def test_ambiguous_cells_are_refused_until_an_option_settles_them(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("day;sales\n01/02/2024;1.250\n01/03/2024;980\n")
    with pytest.raises(rsd.InputError, match="'sales'.*--decimal"):
        rsd.read_table(path)
    assert "--date-order" in Column(rsd.read_table(path, decimal=".").day).problem
    table = rsd.read_table(path, decimal=",", date_order="dmy")
    assert table.sales.tolist() == [1250, 980] and table.day.dt.month.tolist() == [2, 3]


def test_a_stray_word_far_down_the_file_is_found(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + "1.5,2\n2.5,3\n" * 200_000 + "oops,4\n")
    with pytest.raises(rsd.InputError, match="'x' holds numbers, but also 'oops'"):
        rsd.plan(tmp_path / "a.csv")


def test_a_row_of_totals_is_left_out(tmp_path):
    (tmp_path / "a.csv").write_text("area,sales\nnorth,1\nsouth,2\nTotal,3\n")
    with pytest.warns(rsd.RsdWarning, match="totals"):
        assert rsd.read_table(tmp_path / "a.csv").sales.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"1,2\n3,4\n", "header"),
        (b"a,A\n1,2\n", "More than one column"),
        (b"a,b\n1,2\n1,2\n1,2\n3,4,5\n", "line 5|more fields"),
        (b"PK\x03\x04broken", "damaged"),
        (b"PAR1broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\1\2\3", "not a table"),
        pytest.param(",".join(f"c{i}" for i in range(2001)).encode() + b"\n", "2,000", id="wide"),
    ],
)
def test_bad_files_name_the_cause(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(rsd.InputError, match=message):
        rsd.read_table(tmp_path / "a.csv")


def test_the_row_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MAX_ROWS", 11)
    CLEAN.to_csv(tmp_path / "a.csv")
    with pytest.raises(rsd.InputError, match="more than 11 rows"):
        rsd.read_table(tmp_path / "a.csv")
