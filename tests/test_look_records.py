"""Looks and lengthening in the experiment file, the commands and the report."""

import json
import subprocess
import sys

import numpy as np
import pytest
from conftest import stores
from test_looks import CASES, estimate, first, units_case

import rsd_nb as rsd
from rsd_nb.live.file import ExperimentFile

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


class Running:
    def __init__(self, case, folder, effect=0.0, **options):
        (self.design, units, self.width), self.effect = case, effect
        self.units = units.reset_index(drop=True).rename_axis("unit").reset_index()
        self.trial = rsd.Experiment.create(folder / "trial.rsd", self.design, 1, **options)

    def until(self, size, returns=None, **options):
        rows = self.units[: size * self.width]
        is_treated = self.trial.assign_many(rows).arm.isin([1, "A"])
        rows = rows.assign(outcome=rows.sales + self.effect * is_treated).drop(columns="sales")
        if returns is not None:
            rows["returns"] = np.cos(7 * rows.unit) + returns * is_treated
        self.trial.record_many(rows)
        return self.trial.analyze(**options)


@pytest.fixture(scope="module")
def units():
    return units_case(looks=4)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_stores_its_looks_and_can_be_lengthened(name, tmp_path):
    case = CASES[name](looks=4)
    running = Running(case, tmp_path)
    trial, planned = running.trial, case[0].allocate(running.units[: 48 * case[2]], 1)
    running.until(12)
    fit = running.until(24)
    assert first(fit).ci == pytest.approx(first(estimate(case, 24)).ci) and trial.status()["looks_taken"] == [12, 24]
    assert trial.lengthen(first(fit).se, most=80) == 80
    assert first(trial.analyze()).ci == pytest.approx(first(fit).ci) and not trial.looks().replaced.any()
    assert first(running.until(48)).look.boundary > 2.02 and not trial.status()["finished"]
    assert running.until(80).stop and trial.status()["finished"] and trial.audit() == 80 * case[2]
    assert trial.table().arm[: len(planned)].tolist() == planned.tolist()
    rsd.write_report(trial, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "between its boundaries" in page and "from 48 to 80" in page and "unfinished" not in page

    rsd.load(trial.path).save(tmp_path / "copy.rsd")
    copy = rsd.load(tmp_path / "copy.rsd")
    assert copy.allocate(running.units[: 80 * case[2]], 1).tolist() == trial.table().arm.tolist()
    assert "could not have drawn" not in str(estimate((copy, *case[1:]), 80).warnings)


def test_asking_again_gives_the_same_and_writes_nothing(units, tmp_path):
    running = Running(units, tmp_path)
    fit, stored = running.until(12), running.trial.path.read_bytes()
    assert rsd.Experiment(running.trial.path).analyze(look="now") == fit
    assert "not a look" not in fit.decision and running.trial.path.read_bytes() == stored


def test_a_late_look_is_taken_and_a_peek_is_not(units, tmp_path):
    running = Running(units, tmp_path)
    numbers = [running.until(size).look.number for size in (9, 14, 15, 38)]
    assert numbers == [None, 1, None, 2] and running.trial.looks()["size"].tolist() == [14, 38]
    assert running.trial.analyze().look.boundary == estimate(units, 38, looked_at=[14]).look.boundary


def test_an_early_look_takes_the_place_of_the_planned_one(units, tmp_path):
    running = Running(units, tmp_path)
    with pytest.raises(rsd.InputError, match="needs 7 units"):
        running.until(6, look="now")
    assert "until unit 24" in running.until(10, look="now").decision and running.until(12).look.number is None


def test_a_correction_redoes_the_latest_look_and_keeps_the_first_version(units, tmp_path):
    running = Running(units, tmp_path, effect=30)
    before = running.until(24)
    table = running.trial.table()
    running.trial.record_many(table.assign(outcome=running.units.sales[:24])[["unit", "outcome"]], correct=True)
    after = running.trial.analyze()
    assert before.look.verdict == "benefit" != after.look.verdict and after.look.boundary == before.look.boundary
    assert before.decision in str(after.warnings) and running.trial.analyze() == after
    assert running.trial.looks().replaced.tolist() == [True, False]


@pytest.mark.parametrize("name", ["units", "series", "sites", "launch", "whole days"])
def test_outcomes_that_arrive_after_a_stop_do_not_undo_it(name, tmp_path):
    running = Running(CASES[name](looks=4), tmp_path, effect=100)
    stopped, later = running.until(24), running.until(27)
    assert later.stop and later.ci == pytest.approx(stopped.ci) and "look 1 again" in str(later.warnings)
    assert len(running.trial.looks()) == 1 and running.trial.analyze(look="now").look.size == 27


def test_nothing_follows_the_last_look(units, tmp_path):
    running = Running(units, tmp_path)
    last = running.until(30, look="last")
    assert running.until(48).ci == pytest.approx(last.ci) and len(running.trial.looks()) == 1
    with pytest.raises(rsd.InputError, match="spent all the error"):
        running.trial.lengthen(0.1)


def test_a_half_recorded_period_is_not_counted(tmp_path):
    running = Running(CASES["sites"](looks=4), tmp_path)
    running.trial.record_many(running.units[: 12 * 4 - 2].drop(columns="unit"))
    assert running.trial.analyze().look.number is None
    running.trial.record_many(running.units[: 12 * 4 + 1].drop(columns="unit"))
    assert running.trial.analyze().look.number == running.trial.analyze().look.number == 1


def test_a_look_waits_for_the_slowest_site(tmp_path):
    running = Running(CASES["sites"](looks=[24]), tmp_path)
    running.until(24)
    trial, rows = running.trial, running.units[: 48 * 4].drop(columns="unit")
    for store in ("north", "south", "east"):
        trial.record_many(rows[rows.store == store])
        assert trial.analyze().look.number is None and len(trial.looks()) == 1
    trial.record_many(rows[:-1])
    assert "waits for the outcomes of 'west'" in trial.analyze().decision
    trial.record_many(rows)
    assert trial.analyze().look.number == 2 and len(trial.looks()) == 2


def test_periods_without_rows_count_only_if_they_are_few(tmp_path):
    running = Running(CASES["sites"](looks=4), tmp_path)
    trial, rows = running.trial, running.units[: 48 * 4].drop(columns="unit")
    trial.record_many(rows[: 8 * 4].drop(range(8, 12)))
    trial.record_many(rows[-4:])  # as if their date were mistyped
    assert trial.analyze().look.number is None
    trial.record_many(rows.drop(range(8, 12)))
    assert trial.analyze().look.size == 48


def test_a_last_day_without_rows_shows_the_way_to_end(tmp_path):
    running = Running(CASES["sites"](looks=2), tmp_path)
    running.until(24)
    assert "look='last'" in running.until(47).decision


def test_a_site_that_closed_is_waited_for_only_once(tmp_path):
    running = Running(CASES["sites"](looks=4), tmp_path)
    trial, rows = running.trial, running.units.drop(columns="unit").query("store != 'west' or date < '2025-05-05'")
    trial.record_many(rows[rows.date <= "2025-05-09"])
    assert "look='now'" in trial.analyze().decision and trial.analyze(look="now").look.size == 12
    trial.record_many(rows[rows.date <= "2025-05-21"])
    assert trial.analyze().look.size == 24 and trial.status()["looks_taken"] == [12, 24]


def test_a_correction_reaches_its_look_after_later_outcomes(units, tmp_path):
    running = Running(units, tmp_path, effect=5)
    trial, rows = running.trial, running.units[:26]
    rows = rows.assign(outcome=rows.sales + 5 * (trial.assign_many(rows).arm > 0))
    trial.record_many(rows[:24].assign(outcome=rows.outcome.mask(rows.unit == 3, -1000)))
    assert trial.analyze().look.verdict != "benefit"
    trial.record_many(rows, correct=True)
    assert trial.analyze().look.verdict == "benefit" and trial.looks()["size"].tolist() == [24, 24]


def test_a_guardrail_that_arrives_late_is_judged_and_its_stop_stands(tmp_path):
    case = units_case(looks=[24, 36], better={"sales": "higher", "returns": "lower"}, solver="greedy")
    running = Running(case, tmp_path, guardrails=["returns"])
    assert "'returns' has no estimate yet" in running.until(24).decision
    for size in (26, 27):
        fit = running.until(size, returns=9)
        assert fit.stop and (fit.look.verdict, fit.look.size) == ("guardrail", 24)
    with pytest.raises(rsd.InputError, match="Stop for harm"):
        running.trial.lengthen(1e-6)
    assert "An earlier look, at 24" in str(running.until(36).warnings)


def test_the_way_to_end_is_shown_when_the_last_outcome_is_lost(units, tmp_path):
    running = Running(units, tmp_path)
    running.trial.assign_many(running.units[:48])
    running.until(36)
    assert "look='last'" in running.until(47).decision


def test_after_lengthening_the_decision_speaks_of_the_new_end(units, tmp_path):
    running = Running(units, tmp_path)
    assert "the last" in running.until(36).decision
    running.trial.lengthen(1e-6, most=2000)
    assert "the last" not in running.trial.analyze().decision and len(running.trial.design.boundaries()) == 8


def test_lengthening_allows_for_several_treatments(tmp_path):
    running = Running(CASES["treatments"](looks=4), tmp_path)
    se = max(fit.se for fit in running.until(24).values())
    length = running.trial.lengthen(2 * se)
    assert length == pytest.approx(24 * ((2.29 + 0.84) / 2) ** 2, abs=2)


def test_a_list_whose_outcomes_come_in_any_order_looks_by_their_number(units, tmp_path):
    running = Running(units, tmp_path)
    trial, rows = running.trial, running.units[:48].sample(frac=1, random_state=0)
    trial.assign_many(running.units[:48], together=True)
    sizes = []
    for count in (11, 12, 46):
        trial.record_many(rows[:count])
        sizes.append(trial.analyze().look.number)
    assert sizes == [None, 1, 2] and "look='last'" in trial.analyze().decision
    assert trial.analyze(look="last").stop and trial.analyze().look.boundary < 2.0


def test_other_options_cannot_change_a_decision(units, tmp_path):
    running = Running(units, tmp_path)
    fit, loose = running.until(36), running.trial.analyze("ols", level=0.5)
    assert loose.decision == fit.decision and loose.method == "ols" and "first look" in str(loose.warnings)
    assert len(running.trial.looks()) == 1 and loose.look.verdict == fit.look.verdict


@pytest.mark.parametrize(
    ("better", "change", "start"),
    [
        ({"sales": "higher", "returns": "lower"}, 9, "Stop for harm: the treatment raises the guardrail returns"),
        ({"outcome": "higher", "Returns": "lower"}, -9, "No clear answer"),
        (None, -9, "Stop for harm, unless this change is welcome"),
    ],
)
def test_a_guardrail_stops_for_harm(better, change, start, tmp_path):
    running = Running(units_case(looks=[24], better=better, solver="greedy"), tmp_path, 1, guardrails=["returns"])
    running.effect = 1.5 * (plain := estimate((running.design, running.units, 1), 24)).se - plain.look.uncorrected
    fit = running.until(24, returns=change)
    assert fit.decision.startswith(start) and fit.stop == start.startswith("Stop")
    assert running.trial.analyze(outcome="returns").decision == fit.decision


def test_a_direction_for_no_outcome_is_pointed_out(tmp_path):
    design, *_ = units_case(looks=2, better={"sales": "higher", "sale": "lower"}, solver="greedy")
    with pytest.warns(rsd.RsdWarning, match="'sale', which is not a guardrail"):
        rsd.Experiment.create(tmp_path / "trial.rsd", design)


@pytest.mark.parametrize("name", ["units", "series", "sites"])
def test_the_new_length_does_not_depend_on_the_effect(name, tmp_path):
    case, lengths = CASES[name](), []
    for effect in (0, 1.5, -1.5):
        (folder := tmp_path / str(effect)).mkdir()
        running = Running(case, folder, effect)
        running.until(30)
        lengths.append(running.trial.lengthen(2 * estimate(case, 30).se))
    assert lengths == [59] * 3  # 30 (2.8016 / 2)²
    assert running.trial.lengthen(1e6) == 59 and running.trial.lengthen("0.001%") == 96


def test_a_batch_from_before_a_lengthening_still_passes_the_audit(tmp_path):
    running = Running(units_case(treated_share=0.3, solver="greedy"), tmp_path)
    running.trial.assign_many(running.units[:41], together=True)
    running.until(41)
    running.trial.lengthen(1e-6, most=77)
    running.trial.assign_many(running.units[41:77], together=True)
    assert running.trial.audit() == 77 and running.trial.status()["treated"] in (22, 23)


def test_a_rule_that_was_built_for_one_length_is_refused(tmp_path):
    log = rsd.PaperDays(3).log(60)
    design = rsd.plan_dynamic(log, 16, interval="interval", arm="arm", outcome="y", solver="paper-greedy")
    running = Running((design, log.rename(columns={"y": "sales"}).drop(columns="arm"), 3), tmp_path)
    running.until(14)
    with pytest.raises(rsd.InputError, match="cannot be lengthened"):
        running.trial.lengthen(1e-6)
    assert running.trial.audit() == 42 and running.trial.design.n_days == 16


KILLED = """
import os, sys, rsd_nb as rsd
from rsd_nb.live.file import ExperimentFile
note = ExperimentFile._note
ExperimentFile._note = lambda *arguments: (note(*arguments), os.kill(os.getpid(), 9))
print(rsd.Experiment(sys.argv[1]).analyze())
"""


def test_a_kill_during_a_look_loses_nothing(units, tmp_path):
    running = Running(units, tmp_path)
    running.until(12)
    running.trial.assign_many(running.units[:24])
    running.trial.record_many(running.units[:24])
    killed = subprocess.run([sys.executable, "-c", KILLED, running.trial.path], capture_output=True)
    assert (killed.returncode, killed.stdout) == (-9, b"") and running.trial.status()["looks_taken"] == [12]
    assert running.trial.analyze().ci == pytest.approx(estimate(units, 24).ci) and running.trial.audit() == 24


def test_two_processes_that_race_store_one_look(units, tmp_path, monkeypatch):
    running, store = Running(units, tmp_path), ExperimentFile.note_unless_overtaken

    def overtaken(file, *arguments):
        monkeypatch.undo()
        rsd.Experiment(file.path).analyze()
        return store(file, *arguments)

    monkeypatch.setattr(ExperimentFile, "note_unless_overtaken", overtaken)
    assert running.until(12).look.number == 1 and len(running.trial.looks()) == 1


def test_the_commands_plan_look_lengthen_and_list(cli, tmp_path):
    plan = "history.csv --units 40 --outcome sales --covariates temp --looks 20,30 --spending pocock"
    assert "mean length" in cli(f"compare {plan} --designs greedy --replications 20")
    about = json.loads(cli(f"plan {plan} --solver greedy --guardrails size --better lower,size=higher -o t.rsd --json"))
    assert (about["looks"], about["spending"], about["better"]) == ([20, 30, 40], "pocock", "lower")
    stores(18, 1).rename_axis("unit").to_csv("units.csv")
    cli("assign t.rsd --from units.csv")
    cli("record t.rsd --from units.csv")
    assert "This is not a look" in cli("analyze t.rsd --report r.html")
    assert "Lengthened from 40 to 80 units" in cli("lengthen t.rsd --effect 0.01") and "less than 80%" in cli.warnings
    assert json.loads(cli("analyze t.rsd --look now --json --report r.html"))["look"]["number"] == 1
    assert [row["outcome"] for row in json.loads(cli("export t.rsd --looks --json"))] == ["sales", "size"]
    assert "The looks" in (tmp_path / "r.html").read_text()
