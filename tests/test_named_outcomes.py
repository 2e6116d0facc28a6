"""Guardrails, the parts of a ratio, and outcomes named after the start."""

import json

import numpy as np
import pytest
from conftest import QUICK_DAYS, stores

import rsd_nb as rsd
from rsd_nb.worlds.panels import PANELS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
UNITS = stores(30, seed=1).assign(unit=range(30), cost=np.arange(30.0) % 7, visits=10 + np.arange(30) % 5)


@pytest.mark.parametrize("settings", [{}, {"treatments": ["a", "b"]}])
def test_each_outcome_gets_the_estimate_that_it_would_alone(history, tmp_path, settings):
    design = rsd.plan(history, 30, ["temp"], solver="greedy", **settings)
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1, guardrails=["Cost"])
    arms = trial.assign_many(UNITS).arm
    assert not trial.add_outcome("size", denominator="denominator") and trial.add_outcome("cost")
    assert trial.record_many(UNITS, outcome="sales", denominator="visits") == 90
    fit = trial.analyze()
    assert list(fit.others) == ["outcome", "denominator", "Cost", "size"]
    for name, y, below in [("outcome", "sales", None), ("denominator", "visits", None), ("Cost", "cost", None)]:
        assert fit.others[name].to_dict() == design.estimate(UNITS, arms, y, denominator=below).to_dict()
    ratio = design.estimate(UNITS, arms, "size", denominator="visits")
    assert [e.ci for e in fit.others["size"].effects().values()] == [e.ci for e in ratio.effects().values()]
    assert "unplanned" in trial.analyze(outcome="SIZE").warnings[0] and "unplanned" in repr(fit)
    assert trial.audit() == 30 and json.dumps(fit.to_dict())


def test_a_guardrail_never_holds_up_the_main_outcome(trial):
    trial.add_outcome("cost")
    trial.assign_many(UNITS)
    trial.record_many(UNITS.drop(columns="cost"))
    assert trial.status()["finished"] and "'cost' has no estimate" in trial.analyze().warnings[0]
    trial.record_many(UNITS[["unit", "cost"]])
    trial.record(3, 9, correct=True, name="cost")
    assert trial.corrections().unit.tolist() == ["3 (cost)"] and trial.status()["other_outcomes"] == {"cost": 30}


@pytest.mark.parametrize("name", ["", "arm", "Sales", "outcome", 3, "a\nb"])
def test_a_taken_or_odd_name_is_refused_before_a_file_is_made(design, tmp_path, name):
    with pytest.raises(rsd.InputError, match="cannot name an outcome"):
        rsd.Experiment.create(tmp_path / "t.rsd", design, guardrails=[name])
    assert not (tmp_path / "t.rsd").exists()


def test_saving_over_an_unused_file_forgets_its_outcomes(trial, design):
    trial.add_outcome("cost")
    design.save(trial.path)
    assert "other_outcomes" not in trial.status()


def test_a_history_of_the_main_outcome_is_not_applied_to_another(log, tmp_path):
    panel = long_table(PANELS["heavy tails and drift"](np.random.default_rng(0), 4, 88))
    cases = [
        (
            rsd.plan_dynamic(log, 20, arm="arm", outcome="y", training=QUICK_DAYS),
            log[:60].rename(columns={"y": "outcome"}),
        ),
        (rsd.plan_sites(panel[:240], carryover=0), panel[240:]),
        (rsd.plan_sites(panel[:240], switch=False), panel[240:]),
    ]
    methods = []
    for number, (design, units) in enumerate(cases):
        trial = rsd.Experiment.create(tmp_path / f"{number}.rsd", design, 1, guardrails="cost")
        units = units.assign(unit=range(len(units)), cost=units.outcome / 100)
        trial.assign_many(units)
        trial.record_many(units)
        methods.append([other.method for other in trial.analyze().others.values()])
    assert methods == [["ols"], ["ols"], []]


def test_on_the_command_line(cli, tmp_path):
    cli("plan history.csv --units 30 --covariates temp --outcome sales --solver greedy --guardrails cost -o t.rsd")
    UNITS.to_csv("units.csv", index=False)
    cli("assign t.rsd --from units.csv")
    assert "rsd outcome" in cli("record t.rsd 0 1 --name visits", 1)
    assert "unplanned" in cli("outcome t.rsd visits")
    cli("record t.rsd 0 10 --name visits")
    cli("record t.rsd --from units.csv")
    assert list(json.loads(cli("analyze t.rsd --json --report r.html"))["others"]) == ["cost", "visits"]
    assert "is unplanned" in (tmp_path / "r.html").read_text("utf-8") and "Other outcomes" in cli("analyze t.rsd")
    assert cli("export t.rsd").startswith("unit,arm,outcome,cost,visits,temp")
