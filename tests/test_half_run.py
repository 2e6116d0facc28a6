"""Experiments that an earlier release began keep their arms, and rows that it misplaced are named."""

import zipfile
from pathlib import Path

import pandas as pd
import pytest
from half_run import LIFT

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


@pytest.fixture
def resume(tmp_path):
    def call(name, version=2):
        with zipfile.ZipFile(Path(__file__).parent / f"format_{version}" / "half_run.zip") as files:
            return rsd.Experiment(files.extract(f"{name}.rsd", tmp_path)), pd.read_csv(files.open(f"{name}.csv"))

    return call


def misplacements(trial):
    return " ".join(note for note in trial.analyze().warnings if "placed wrongly" in note or "share periods" in note)


@pytest.mark.parametrize("version", [1, 2])
def test_a_series_continues_with_its_arms(resume, version):
    trial, units = resume("series", version)
    assert trial.assign_many(units).arm.tolist() == units.arm.tolist()
    trial.record_many(units, outcome="sales")
    assert trial.audit() == 12 and trial.status()["finished"]
    assert ("'day 2', 'day 3' share periods" in misplacements(trial)) == (version == 2)  # format 1 stored no times


@pytest.mark.parametrize("name", ["mondays", "unplanned-mondays", "unplanned-sundays"])
@pytest.mark.parametrize("weeks_at_once", [1, 3])
def test_weeks_continue_with_the_scheduled_arms(resume, name, weeks_at_once):
    trial, results = resume(name)
    for first in range(20, 32, 4 * weeks_at_once):
        batch = results[first : first + 4 * weeks_at_once]
        assert trial.assign_many(batch).arm.tolist() == batch.scheduled.tolist()
        trial.record_many(batch)
    assert trial.record_many(results) == trial.audit() == 32 and trial.corrections().empty
    assert trial.analyze().ate == pytest.approx(LIFT, abs=8)
    assert bool(misplacements(trial)) == (name == "unplanned-sundays")


@pytest.mark.parametrize("name", ["mondays", "unplanned-mondays"])
@pytest.mark.parametrize("first", [0, 20])
def test_rows_that_were_placed_rightly_can_be_followed_by_sundays(resume, name, first):
    trial, results = resume(name)
    trial.record_many(results.assign(date=pd.to_datetime(results.date) + pd.Timedelta(days=6))[first:])
    assert trial.table().arm.tolist() == results.scheduled.tolist() and not misplacements(trial)
    assert trial.table().outcome.tolist() == results.sales.tolist()


def test_shifted_weeks_are_named_and_can_be_mended(resume):
    trial, results = resume("sundays")
    given = trial.table().arm.tolist()
    assert "'A 2025-04-07'" in misplacements(trial) and trial.analyze().ate < LIFT / 2
    with pytest.raises(rsd.InputError, match="--correct"):
        trial.record_many(results[:20])
    trial.record_many(results[:20], correct=True)
    assert "'A 2025-05-05'" in misplacements(trial) and "left out" in misplacements(trial)
    assert trial.analyze().ate == pytest.approx(LIFT, abs=12)
    trial.record_many(results, correct=True)
    assert not misplacements(trial) and trial.analyze().ate == pytest.approx(LIFT, abs=8)
    assert trial.table().arm[:20].tolist() == given and trial.audit() == 32


def test_a_named_unit_keeps_the_arm_that_it_was_given(resume):
    trial, results = resume("named-fridays")
    given = trial.table().arm.tolist()
    assert trial.assign_many(results[:20]).arm.tolist() == given == results.scheduled[4:24].tolist()
    assert "'A_2025-04-04'" in misplacements(trial)
    with pytest.raises(rsd.InputError, match="already a unit, 'A_2025-05-02'"):
        trial.assign_many(results)


@pytest.mark.parametrize(
    "name", ["wandering-days", "wandering-hours", "british-spring", "british-autumn", "tied-counts"]
)
def test_rows_that_the_old_rule_placed_rightly_go_on_as_they_were(resume, name):
    trial, results = resume(name)
    assert not misplacements(trial)
    assert trial.assign_many(results).arm.tolist() == results.scheduled.tolist()
    assert trial.record_many(results) == trial.audit() == 80 and trial.corrections().empty
    assert not misplacements(trial)


def test_weeks_that_were_all_assigned_in_advance_take_later_fridays(resume):
    trial, results = resume("unplanned-mondays")
    trial.assign_many(results)
    trial.record_many(results.assign(date=pd.to_datetime(results.date) + pd.Timedelta(days=4))[20:28])
    assert trial.table().outcome[:28].tolist() == results.sales[:28].tolist()
