"""Arms that left the plan."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import Sample, sample_names
from samples import own_basis
from statsmodels.sandbox.regression.gmm import IV2SLS

import rsd_nb as rsd
from rsd_nb.live.cli import main
from rsd_nb.worlds.panels import long_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
UNDRAWN = "could not have drawn"
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"age": RNG.normal(size=200), "frailty": RNG.normal(size=200)})
PANEL = long_table(100 + RNG.normal(size=(4, 128)))
PAST, LATER = PANEL[:400], PANEL[400:].reset_index(drop=True)


def test_least_squares_among_compliers_is_two_stage_least_squares():
    design = rsd.plan(PEOPLE, 200, ["age"], solver="coin")
    planned = design.allocate(PEOPLE, seed=1)
    treated = np.where(PEOPLE.frailty.abs() > 1, PEOPLE.frailty < 0, planned > 0)
    y = 3 * treated - 2 * PEOPLE.frailty + PEOPLE.age
    fit = design.estimate(PEOPLE, planned, y, "ols", received=treated)
    others = np.c_[PEOPLE.age, np.ones(200)]
    theirs = IV2SLS(y.to_numpy(), np.c_[treated, others], np.c_[planned, others]).fit()
    assert fit.compliance.ate == pytest.approx(theirs.params[0], abs=0.01)
    assert fit.compliance.ci == pytest.approx(theirs.conf_int()[0], abs=0.03)
    assert fit.compliance.share == np.mean(treated != (planned > 0)) and "intention to treat" in fit.estimand
    assert fit.ci == design.estimate(PEOPLE, planned, y, "ols").ci


def test_a_plan_that_is_hardly_followed_or_is_crossed_has_no_effect_among_compliers():
    design = rsd.plan(PEOPLE, 200, ["age"], solver="coin")
    ignored = design.estimate(PEOPLE, design.allocate(PEOPLE, 1), "frailty", received=PEOPLE.age > 0).compliance
    assert ignored.ate is None and "too little" in str(ignored)
    design = rsd.plan(PEOPLE, 200, ["age"], solver="greedy", treatments=["A", "B"])
    planned = design.allocate(PEOPLE, 1)
    received = np.where(np.arange(200) == np.argmax(planned == "A"), "B", None)
    fits = design.estimate(PEOPLE, planned, "frailty", received=received)
    assert fits["A"].compliance.ate is None and fits["B"].compliance.ate == fits["B"].ate and "A: 1 unit" in str(fits)


@pytest.mark.parametrize("name", [name for name in sample_names(2) if "mdp" not in name])
def test_every_design_accepts_its_own_arms_and_takes_those_received(name, tmp_path):
    sample = Sample(2, name, tmp_path)
    design, units = rsd.load(sample.path, basis=own_basis), sample.units
    planned = design.allocate(units, seed=5)
    is_control = np.isin(planned, [-1]) if planned.dtype == int else planned == "control"
    skipped = ~is_control & (np.arange(len(units)) % 7 == 0)
    received = np.where(skipped, planned[is_control][0], planned)
    y = units.untreated + 1000 * (~is_control & ~skipped)
    fit = design.estimate(units, planned, y, received=received)
    assert UNDRAWN not in str(fit.warnings)
    for one in fit.effects().values():
        assert one.compliance.ate == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize(
    "name",
    "units-levels units-even-noise units-arms units-schedule days-whole sites-dp sites-split sites-fixed".split(),
)
def test_an_arm_that_the_design_could_not_have_drawn_is_named_by_its_row(name, tmp_path):
    sample = Sample(2, name, tmp_path)
    design, units = rsd.load(sample.path), sample.units
    for seed in range(4):
        arms = design.allocate(units, seed=seed)
        row = next(row for row in range(20, len(arms)) if arms[row] not in (-1, "control"))
        arms[row] = -1 if arms.dtype == int else "control"
        assert f"differs in row '{row + 1}'" in str(design.estimate(units, arms, "untreated").warnings[0])
        assert "more" not in design.estimate(units, arms, "untreated").warnings[0]


@pytest.fixture
def skipping(tmp_path):
    """An experiment, and its results, in which every fifth row goes without the treatment."""
    trial = rsd.Experiment.create(tmp_path / "t.rsd", rsd.plan_sites(PAST, 28, carryover=0), seed=1)
    planned = trial.design.allocate(LATER, seed=1)
    ran = np.where(LATER.index % 5 == 0, -1, planned)
    return trial, LATER.assign(outcome=LATER.outcome + 20 * (ran > 0), ran=ran), planned


def test_the_record_keeps_both_arms_and_remembers_their_column(skipping, tmp_path):
    trial, results, planned = skipping
    trial.record_many(results[:40], received="ran")
    rsd.Experiment(trial.path).record_many(results)
    table, fit = trial.table(), trial.analyze()
    assert (table.arm == planned).all() and (table.received == results.ran).all() and trial.audit() == 112
    assert trial.status()["departures"] == fit.compliance.departures == (results.ran != planned).sum()
    assert fit == trial.design.estimate(results, planned, "outcome", received="ran")
    assert fit.compliance.ci[0] < 20 < fit.compliance.ci[1] < 21 and fit.ate < 18

    copy = rsd.Experiment.create(tmp_path / "copy.rsd", trial.design, seed=1)
    copy.record_many(table)
    assert copy.analyze() == fit


def test_a_recorded_departure_is_changed_only_by_a_correction(skipping):
    trial, results, planned = skipping
    trial.record_many(results, received="ran")
    unit = trial.table().query("arm != received").iloc[0]
    with pytest.raises(rsd.InputError, match="having received control, and now treatment"):
        trial.record(unit.unit, unit.outcome, received="treatment")
    with pytest.raises(rsd.InputError, match="must be 1 and -1"):
        trial.record(unit.unit, unit.outcome, received="maybe")
    trial.record(unit.unit, unit.outcome, correct=True, received=1)
    assert trial.corrections().iloc[0, :3].tolist() == [f"{unit.unit} (received)", "control", "treatment"]
    assert trial.status()["departures"] == (results.ran != planned).sum() - 1


def test_finer_rows_must_agree_on_the_arm_received(tmp_path):
    days = long_table(100 + np.random.default_rng(1).normal(size=(3, 7 * 48)))
    weeks = rsd.resample(days[: 21 * 40], "date", "week", sums="outcome", site="site")
    trial = rsd.Experiment.create(tmp_path / "t.rsd", rsd.plan_sites(weeks, 8, carryover=0), seed=1)
    later = days[21 * 40 :].assign(ran="control")
    with pytest.raises(rsd.InputError, match="changes within 's0 2024-10-07'"):
        trial.record_many(later.assign(ran=later.ran.mask(later.index == 840, "treatment")), received="ran")
    assert trial.record_many(later, received="ran") == 24 and trial.status()["departures"] == 12


def test_the_commands_and_the_report_show_departures(skipping, tmp_path, capsys):
    trial, results, _ = skipping
    results.to_csv(tmp_path / "results.csv", index=False)
    main(["record", str(trial.path), "--from", str(tmp_path / "results.csv"), "--received", "ran"])
    capsys.readouterr()
    main(["analyze", str(trial.path), "--json", "--report", str(tmp_path / "report.html")])
    assert json.loads(capsys.readouterr().out)["compliance"]["ate"] == pytest.approx(20, abs=1)
    assert "Among those that complied" in (tmp_path / "report.html").read_text()


def test_controls_that_took_the_treatment_do_not_hide_its_effect():
    design = rsd.plan_sites(PAST, 28, sites=["s0"], carryover=0)
    planned = design.allocate(LATER, seed=1)
    copied = planned[::4].repeat(4)
    fit = design.estimate(LATER, planned, LATER.outcome + 10 * (copied > 0), received=copied)
    assert fit.ci[0] < 10 < fit.ci[1] and "Control sites received the treatment" in str(fit.warnings)


def test_without_switching_the_past_is_no_part_of_the_uptake():
    design = rsd.plan_sites(PAST, 28, switch=False)
    planned = design.allocate(LATER, seed=1)
    ran = np.where(LATER.site == LATER.site[planned.argmin()], 1, planned)
    found = design.estimate(LATER, planned, LATER.outcome + 30 * (ran > 0), "ols", received=ran).compliance
    assert (found.share, found.uptake) == pytest.approx((0.25, 0.5)) and found.ate == pytest.approx(30, abs=1)


def test_an_arm_received_is_kept_before_its_outcome_is_known(skipping):
    trial, results, planned = skipping
    trial.record_many(results.assign(outcome=results.outcome.where(results.ran == planned)), received="ran")
    assert trial.status()["departures"] == (results.ran != planned).sum() == len(trial.status()["awaiting_outcome"])
    main(["record", str(trial.path), trial.table().unit[1], f"--received={-planned[1]}"])
    assert trial.table().received[1] == -planned[1] and trial.table().outcome[1] == results.outcome[1]


def test_arms_that_were_chosen_together_must_keep_their_numbers():
    design = rsd.plan(PEOPLE, 40, ["age"], solver="greedy")
    units = PEOPLE[:40]
    planned = design.allocate(units, seed=1, together=True)
    ran = np.where(units.frailty > 0.5, -1, planned)
    assert UNDRAWN not in str(design.estimate(units, planned, "frailty", together=True).warnings)
    assert UNDRAWN in str(design.estimate(units, ran, "frailty", together=True).warnings)
