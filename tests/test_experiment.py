import io

import numpy as np
import pandas as pd
import pytest
from conftest import edit

import rsd_nb as rsd
from rsd_nb.storage import ledger
from rsd_nb.storage.database import transaction


@pytest.fixture
def named(units):
    return units.assign(unit=[f"{i:03}" for i in range(30)], outcome=units.sales)


def test_asking_again_is_safe_and_changes_are_refused(trial, design, named):
    arms = trial.assign_many(named).arm.tolist()
    before, first = trial.path.read_bytes(), named.iloc[0].to_dict()
    assert arms == design.allocate(named, seed=1).tolist() == trial.assign_many(named).arm.tolist()
    assert trial.assign(" 000", first | {"area": first["area"].upper()}) == arms[0]
    with pytest.raises(rsd.InputError, match="other covariates"):
        trial.assign("000", first | {"temp": 0.123})
    with pytest.raises(rsd.InputError, match="unit 31"):
        trial.assign("0", first)
    assert trial.path.read_bytes() == before


def test_batches_are_all_or_nothing(trial, named, tmp_path):
    for bad in (named.assign(area=named.area.mask(named.index == 20, "east")), named.assign(unit="same")):
        with pytest.raises(rsd.InputError):
            trial.assign_many(bad)
    assert trial.status()["assigned"] == 0
    named[:20].to_csv(tmp_path / "units.csv", index=False)
    assert trial.assign_many(tmp_path / "units.csv").unit.tolist() == named.unit[:20].tolist()
    with pytest.raises(rsd.InputError, match="'020' has not been assigned"):
        trial.record_many(named)
    assert trial.status()["recorded"] == 0


def test_outcomes_may_come_late_and_corrections_keep_the_old_value(trial, design, named):
    arms = trial.assign_many(named).arm.to_numpy()
    trial.record_many(named[:9:-1])
    with pytest.warns(rsd.RsdWarning):
        assert "unfinished" in trial.analyze().warnings[0] and "peek" in trial.analyze().warnings[0]
    trial.record("000", -1)
    with pytest.raises(rsd.InputError, match="--correct"):
        trial.record_many(named)
    trial.record_many(named, correct=True)
    assert trial.corrections()[["unit", "old", "new"]].to_numpy().tolist() == [["000", -1, named.sales[0]]]
    assert trial.analyze() == design.estimate(named, arms, "sales") and trial.status()["finished"]


def test_nothing_overwrites_a_record(trial, design, named, tmp_path):
    trial.record_many(named.assign(arm=trial.assign_many(named).arm))
    other, before = tmp_path / "notes.txt", trial.path.read_bytes()
    other.write_text("keep me")
    for attempt in (
        lambda: design.save(trial.path),
        lambda: design.save(other),
        lambda: rsd.Experiment.create(trial.path, design),
        lambda: rsd.write_report(trial, trial.path),
    ):
        with pytest.raises(rsd.InputError):
            attempt()
    assert trial.path.read_bytes() == before and other.read_text() == "keep me"


def test_an_unused_file_can_be_saved_over_while_it_is_open(trial, history, named):
    replacement = rsd.plan(history, 30, ["temp"], solver="greedy")
    replacement.save(trial.path, seed=9)
    assert trial.status()["design"] == replacement.describe()
    assert trial.assign_many(named).arm.tolist() == replacement.allocate(named, seed=9).tolist()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 3", "newer.*Upgrade"),
        ("PRAGMA application_id = 0", "not an rsd file"),
        ("UPDATE design SET packed = substr(packed, 1, 500)", "damaged"),
        ("DELETE FROM state", "damaged"),
        ("DROP TABLE outcomes", "damaged"),
        ("UPDATE assignments SET arm = -arm WHERE position = 4", "assignment 5 fails its checksum"),
        ("UPDATE outcomes SET value = 0 WHERE id = 2", "outcome 3 fails its checksum"),
        ("DELETE FROM assignments WHERE position = 4", "missing"),
        ("DELETE FROM assignments WHERE position = 29", "damaged"),
        ("DELETE FROM outcomes WHERE id = 4", "missing"),
    ],
)
def test_damage_is_named(trial, named, statement, message):
    trial.assign_many(named)
    trial.record_many(named)
    edit(trial.path, statement)
    with pytest.raises(rsd.InputError, match=message):
        rsd.Experiment(trial.path).analyze()


def test_a_flipped_or_cut_file_is_refused_or_reads_the_same(trial, named):
    trial.assign_many(named)
    trial.record_many(named)
    whole, expected, rng, refused = trial.path.read_bytes(), trial.analyze(), np.random.default_rng(0), 0
    spots = [*rng.choice(np.flatnonzero(list(whole)), 100), *range(16, 160, 3)]
    flipped = [whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in spots]
    for content in [b"", whole[:100], whole[: len(whole) // 2], whole[:-1000], *flipped]:
        trial.path.write_bytes(content)
        try:
            assert rsd.Experiment(trial.path).analyze() == expected
        except rsd.InputError:
            refused += 1
    assert refused > 80


def test_the_audit_catches_an_arm_with_a_valid_checksum(trial, named):
    trial.assign_many(named)
    with transaction(trial.path, write=True) as db:
        row = next(row for row in ledger.assignments(db) if row.unit == "007")
        db.execute("DELETE FROM assignments WHERE unit = '007'")
        ledger.append(db, row._replace(arm=-row.arm))
    with pytest.raises(rsd.InputError, match="other arm to unit '007'"):
        trial.audit()


def test_users_text_stays_text(history, units, tmp_path):
    nasty = ["=HYPERLINK(1)", "<script>alert(1)</script>", "'); DROP TABLE assignments; --", "@a", "-2+3", 'a,"b"\nc']

    def dress(table):
        return table.assign(area=table.area.replace("west", "+<i>$x^$")).rename(columns={"temp": "=<u>", "size": "arm"})

    trial = rsd.Experiment.create(
        tmp_path / "a b?#%.rsd", rsd.plan(dress(history), 30, outcome="sales", solver="greedy")
    )
    table = dress(units).assign(unit=[*nasty, *range(24)])
    trial.assign_many(table)
    trial.record_many(table, outcome="sales")
    rsd.write_report(trial, tmp_path / "report.html")
    page, exported = (tmp_path / "report.html").read_text("utf-8"), pd.read_csv(io.StringIO(trial.to_csv()))
    assert trial.table().unit[:6].tolist() == nasty and "&lt;script&gt;" in page
    assert not any(tag in page for tag in ("<script", "<i>", "<u>", "http://", "https://"))
    assert exported.unit[:6].str.removeprefix("'").tolist() == [name.removeprefix("'") for name in nasty]
    assert not any(text[0] in "=+-@" for text in [*exported.columns, *exported.unit, *exported.area])


@pytest.mark.parametrize("spelling", [float, int, str])
def test_numbers_as_labels_survive_the_file(history, tmp_path, spelling):
    design = rsd.plan(history.assign(day=history.index % 3), 30, ["day"], categorical=["day"], solver="greedy")
    trial = rsd.Experiment.create(tmp_path / "trial.rsd", design)
    assert trial.assign("a\u00a0b", {"day": spelling(2)}) == trial.assign("a b", {"day": 2})
    assert trial.table().day.tolist() == ["2"] and trial.audit() == 1
