"""Ratios at sites, from the plan to the report."""

import json

import numpy as np
import pytest

import rsd_nb as rsd
from rsd_nb.worlds.panels import long_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
SIZES, RATES = np.array([100, 300, 1000, 3000, 10_000, 30_000]), np.array([0.3, 0.1, 0.2, 0.05, 0.15, 0.08])
GAINS = np.array([0.2, 0.1, 0, 0.05, 0.02, 0.01])
GRID = long_table(np.zeros((6, 148))).drop(columns="outcome")


def shops(rows, treated=False, more_visits=1.0):
    rng, site = np.random.default_rng(len(rows)), rows.site.str[1:].astype(int)
    visits = rng.poisson(SIZES[site] * np.where(treated, (more_visits * np.ones(6))[site], 1))
    return rows.assign(visits=visits, orders=rng.binomial(visits, RATES[site] + GAINS[site] * treated))


HISTORY, DAYS = shops(GRID[:720]), GRID[720:]


def plan(**settings):
    return rsd.plan_sites(HISTORY, 28, outcome="orders", **{"denominator": "visits", "carryover": 0} | settings)


def run(design, more_visits=1.0):
    arms = design.allocate(DAYS, 1)
    return shops(DAYS, arms > 0, more_visits).assign(arm=arms)


@pytest.mark.parametrize("method", ["shrinkage", "ols"])
@pytest.mark.parametrize("more_visits", [1.0, 2.0, np.array([1, 1, 1, 1, 3, 1])])
def test_the_effect_is_on_the_ratio_of_the_totals(method, more_visits):
    design = plan()
    fit = design.estimate(run(design, more_visits), "arm", "orders", method, denominator="visits")
    control = np.average(RATES, weights=SIZES)
    truth = np.average(RATES + GAINS, weights=SIZES * more_visits) - control
    assert fit.ci[0] < truth < fit.ci[1] and fit.scale == "ratio"
    assert fit.ate == pytest.approx(truth, abs=0.0015) and fit.control_mean == pytest.approx(control, abs=0.001)
    if method == "shrinkage":
        assert (np.abs(fit.by_site.ate - GAINS) < 3 * fit.by_site.se).all() and fit.by_site.se.max() < 0.03


def test_sites_that_do_not_switch_count_by_their_denominators():
    design = plan(switch=False)
    units = run(design)
    fit = design.estimate(units, "arm", "orders", denominator="visits")
    treated = units.arm[:6].to_numpy() > 0
    assert fit.ate == pytest.approx(np.average(GAINS[treated], weights=SIZES[treated]), abs=0.003)
    assert "by its own denominators" in str(fit.assumptions)


@pytest.mark.parametrize(("planned", "given"), [(None, "visits"), ("visits", None)])
def test_the_history_is_not_used_for_another_quantity(planned, given):
    design = plan(denominator=planned)
    fit = design.estimate(run(design), "arm", "orders", denominator=given)
    assert fit.method == "ols" and "as it was planned" in str(fit.warnings)
    fixed = plan(denominator=planned, switch=False)
    units = run(fixed)
    fit, treated = fixed.estimate(units, "arm", "orders", denominator=given), units.arm[:6].to_numpy() > 0
    truth = np.average(GAINS[treated], weights=SIZES[treated]) if given else (GAINS * SIZES)[treated].mean()
    assert fit.method == "shrinkage" and fit.ate == pytest.approx(truth, rel=0.1)


def test_closed_days_and_bad_denominators():
    design = plan()
    units = run(design)
    closed = units.index % 11 == 0
    units.loc[closed, ["orders", "visits"]] = 0
    fit = design.estimate(units, "arm", "orders", denominator="visits")
    assert (np.abs(fit.by_site.ate - GAINS) < 3 * fit.by_site.se).all()
    for visits, message in [(-1, "negative"), (np.nan, "denominator is missing for site")]:
        with pytest.raises(rsd.InputError, match=message):
            design.estimate(units, "arm", "orders", denominator=units.visits.where(~closed, visits))
    with pytest.raises(rsd.InputError, match="denominator above 0"):
        design.estimate(units, "arm", "orders", denominator=0 * units.visits)


def test_the_commands_take_a_ratio_from_the_history_to_the_report(cli, tmp_path):
    HISTORY.to_csv("past.csv", index=False)
    columns = "--units 28 --site site --time date --outcome orders --denominator visits --carryover 0"
    rows = json.loads(cli(f"compare past.csv {columns} --replications 20 --designs dp --json"))
    assert all(row["mse"] < 1e-5 and row["failures"] == 0 for row in rows)
    cli(f"plan past.csv {columns} --seed 1 -o t.rsd")
    design = rsd.load("t.rsd")
    units = run(design)
    units.to_csv("results.csv", index=False)
    cli("record t.rsd --from results.csv")
    result = json.loads(cli("analyze t.rsd --json --report r.html"))
    assert result["ate"] == pytest.approx(design.estimate(units, "arm", "orders", denominator="visits").ate)
    assert set(result["others"]) == {"orders", "visits"}
    assert "orders per visits" in (tmp_path / "r.html").read_text("utf-8")
    assert "dp" in cli("compare past.csv --design t.rsd --replications 10 --designs dp")


def test_another_denominator_is_not_compared_with_the_planned_ratios_past(tmp_path):
    design = plan(switch=False)
    trial, units = rsd.Experiment.create(tmp_path / "a.rsd", design, 1, guardrails=["area"]), run(design)
    trial.record_many(units.assign(area=500))
    with pytest.raises(rsd.InputError, match="has none for 'area'"):
        trial.analyze(denominator="area")
    for below, message in [("area", "has none for 'area'"), (0 * units.visits, "denominator above 0")]:
        with pytest.raises(rsd.InputError, match=message):
            design.estimate(units.assign(area=500), "arm", "orders", denominator=below)
    absent = units.site[units.arm > 0].iloc[0]
    fit = design.estimate(units[units.site != absent], "arm", "orders", denominator="visits")
    assert "Control site" not in str(fit.warnings)
    assert "28 site-periods have no outcome" in str(fit.warnings)
