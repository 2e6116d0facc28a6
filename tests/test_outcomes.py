"""Yes/no outcomes, sizes, ratios, populations and unequal shares, through the public interface."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.proportion import confint_proportions_2indep

import rsd_nb as rsd

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
PAST = rsd.SETUP_1.history(500)


def plan(n, history=PAST, **settings):
    return rsd.plan(history, n, **{"solver": "greedy"} | settings)


def said(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize(("no", "yes"), [(0, 1), (0, 100), (1, 2)])
def test_no_events_in_a_small_arm_are_no_proof(no, yes):
    design, units = plan(300, treated_share=0.1), rsd.SETUP_1.history(300, seed=1)
    arms, y = design.allocate(units, seed=1), np.full(300, no)
    y[np.flatnonzero(arms < 0)[:14]] = yes
    fit = design.estimate(units, arms, y)
    newcombe = confint_proportions_2indep(0, 30, 14, 270, method="newcomb")
    assert np.divide(fit.ci, yes - no) == pytest.approx(newcombe, abs=0.005) and fit.p_value > 0.2
    assert fit.scale == "yes/no" and said(fit, "0 of 30 treated outcomes and 14 of 270")


def test_no_events_at_all_still_give_an_honest_interval():
    design, units = plan(40), PAST[:40]
    fit = design.estimate(units, design.allocate(units, seed=1), np.zeros(40))
    assert fit.ate == 0 and fit.ci == pytest.approx((-0.17, 0.17), abs=0.02) and said(fit, "few events")


def lognormal_stores(size, seed):
    rng = np.random.default_rng(seed)
    area = rng.lognormal(size=size)
    return pd.DataFrame({"area": area, "y": 100 * area * np.exp(0.05 * rng.normal(size=size))})


@pytest.mark.parametrize("kind", ["yes/no", "proportional", "additive"])
def test_the_p_value_and_both_intervals_agree(kind):
    design, units = plan(60, lognormal_stores(500, 0)[["area"]]), lognormal_stores(60, 1)
    arms, noise = design.allocate(units, seed=1), np.random.default_rng(2).random(60)
    y = {
        "yes/no": noise < 0.5 + 0.15 * arms,
        "proportional": units.y * (1 + 0.015 * arms),
        "additive": 9 + noise + arms / 9,
    }
    fit = design.estimate(units, arms, 1.0 * y[kind])
    edge = design.estimate(units, arms, 1.0 * y[kind], level=1 - fit.p_value)
    assert fit.scale == kind and fit.relative_ci[0] < fit.relative < fit.relative_ci[1]
    assert [edge.ci[0] / fit.se, edge.relative_ci[0]] == pytest.approx([0, 0], abs=0.01)


def test_a_lift_gets_a_narrow_relative_interval_at_any_scale():
    design, units = plan(40, lognormal_stores(500, 0)[["area"]]), lognormal_stores(40, 1)
    arms = design.allocate(units, seed=1)
    fit, cents = (design.estimate(units, arms, scale * units.y * (1 + 0.1 * (arms > 0))) for scale in (1, 100))
    assert 0.04 < fit.relative_ci[0] < 0.1 < fit.relative_ci[1] < 0.16
    assert cents.relative_ci == pytest.approx(fit.relative_ci) and cents.ate == pytest.approx(100 * fit.ate)


def test_a_control_mean_near_zero_has_no_bounded_relative_interval():
    design, units = plan(40), PAST[:40]
    arms = design.allocate(units, seed=1)
    noise = np.random.default_rng(0).normal(size=40)
    fit = design.estimate(units, arms, noise - noise[arms < 0].mean() + 3 * (arms > 0))
    assert fit.relative is None and fit.relative_ci[1] == np.inf and "%)" not in str(fit)


def test_a_whale_is_named_and_ordinary_outcomes_are_not():
    design, units = plan(40), rsd.SETUP_1.history(40, seed=1, outcome=True)
    arms = design.allocate(units, seed=1)
    assert design.estimate(units, arms, "y").warnings == ()
    assert said(design.estimate(units, arms, units.y + 60 * (units.index == 6)), "variation is in row '7'")


def shops(size, seed):
    rng = np.random.default_rng(seed)
    visits = rng.integers(50, 2000, size)
    return pd.DataFrame({"x": rng.normal(size=size), "visits": visits, "orders": rng.binomial(visits, 2 / visits**0.5)})


@pytest.mark.parametrize("method", ["shrinkage", "ols", "randomization"])
def test_a_ratio_is_the_pooled_rate_even_if_the_arm_moves_the_denominator(method):
    design, units = plan(600, shops(500, 0), outcome="orders", denominator="visits", randomness=0.5), shops(600, 1)
    arms, rate = design.allocate(units, seed=1), units.orders.sum() / units.visits.sum()
    fit = design.estimate(
        units, arms, units.orders * (2 + arms), method, denominator=units.visits * (3 + arms) / 2, replays=99
    )
    assert design.covariates == ("x",) and fit.scale == "ratio" and "over the sum" in fit.estimand
    assert fit.ci[0] < rate / 2 < fit.ci[1] and fit.control_mean == pytest.approx(rate, rel=0.05)
    assert said(design.estimate(units, arms, "orders"), "no denominator was given")


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative in row '1'"), (np.nan, "denominator is missing in row '1'")]
)
def test_bad_denominators_name_the_row(value, message):
    design, units = plan(20, shops(99, 0)[["x"]]), shops(20, 1)
    with pytest.raises(rsd.InputError, match=message):
        design.estimate(units, design.allocate(units), "orders", denominator=np.r_[value, units.visits[1:]])


def test_the_file_keeps_denominators_and_their_corrections(tmp_path):
    design, units = plan(20, shops(99, 0), outcome="orders", denominator="visits"), shops(20, 1).assign(unit=range(20))
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, seed=1)
    arms = trial.assign_many(units).arm
    trial.record_many(units.assign(visits=units.visits + (units.unit == 3)), outcome="orders")
    with pytest.raises(rsd.InputError, match="already has the denominator"):
        trial.record(3, units.orders[3], denominator=units.visits[3])
    trial.record(3, units.orders[3], correct=True, denominator=units.visits[3])
    assert trial.analyze() == design.estimate(units, arms, "orders", denominator="visits") and trial.audit() == 20
    assert trial.corrections().unit.tolist() == ["3 (denominator)"] and trial.status()["corrections"] == 1
    assert trial.table().denominator.tolist() == units.visits.tolist()


@pytest.mark.parametrize("method", ["shrinkage", "ols"])
def test_the_interactive_effect_is_for_the_population_asked_for(method):
    design, units = plan(60, model="interactive"), rsd.SETUP_1.history(60, seed=1) + [0.7, 0]
    arms = design.allocate(units, seed=1)
    y = units.x2 + (arms > 0) * 3 * units.x1 + 0.01 * np.random.default_rng(0).normal(size=60)
    default, past, own = (
        design.estimate(units, arms, y, method, population=p) for p in (None, "history", "experiment")
    )
    assert [past.ate, own.ate] == pytest.approx([3 * PAST.x1.mean(), 3 * units.x1.mean()], abs=0.05)
    assert default.ate == past.ate and said(default, "population='experiment'") and not said(past, "population=")
    assert "history's" in past.estimand and "experiment's" in own.estimand
    with pytest.raises(rsd.InputError, match="Only model='interactive'"):
        plan(60).estimate(units, arms, y, population="history")


def test_a_result_is_plain_data(design, units):
    fit = design.estimate(units, design.allocate(units, seed=1), "sales")
    data = json.loads(json.dumps(fit.to_dict()))
    assert data["relative_ci"] == list(fit.relative_ci) and data["estimand"] == fit.estimand != ""
    assert "no carryover" in data["assumptions"][0] and "Assumes" in str(fit)


@given(st.integers(10, 18), st.floats(0.2, 0.8), st.sampled_from([{}, {"time": "t", "carryover": 1}]))
def test_every_position_has_the_same_chance_whatever_the_units(n, share, settings):
    design = plan(n, PAST.assign(t=range(500)), covariates=["x1", "x2"], treated_share=share, **settings)
    phi, count = design.engine.features(PAST.to_numpy()[:n]), round(share * n)
    first_coins = np.tile((np.arange(10 * n)[:, None] + 0.5) / (10 * n), n)
    treated = design.engine.allocator.run(np.tile(phi, (10 * n, 1, 1)), first_coins) > 0
    assert treated.mean(axis=0) == pytest.approx(np.full(n, design.describe()["treated_share"]), abs=1e-4)
    assert share == 0.5 or 2 * count == n or (treated.sum(axis=1) == count).all()


@pytest.mark.parametrize("settings", [{"randomness": 0.5}, {"solver": "dp", "training": QUICK}])
def test_the_chances_hold_with_randomness_and_training(settings):
    design = plan(20, treated_share=0.2, **settings)
    phi, coins = design.engine.features(PAST.to_numpy()[:20]), np.random.default_rng(0).random((2000, 20))
    treated = design.engine.allocator.run(np.tile(phi, (2000, 1, 1)), coins) > 0
    assert np.abs(treated.mean(axis=0) - 0.2).max() < 0.03 and (treated.sum(axis=1) == 4).all()


def test_compare_applies_an_effect_to_yes_no_outcomes():
    """From 5% to 15% with 150 in each arm has a power of 0.83. Shifting the null's errors would say 0.98."""
    history = rsd.SETUP_1.history(20_000).assign(y=np.random.default_rng(0).random(20_000) < 0.05)
    table = rsd.compare(history, 300, outcome="y", effect=0.1, designs=["coin"], replications=400)
    assert table.power.tolist() == pytest.approx([0.83, 0.83], abs=0.06)


def test_compare_counts_the_error_of_a_short_history():
    def power_error(rows):
        history = rsd.SETUP_1.history(rows, outcome=True)
        return rsd.compare(history, 20, outcome="y", effect=2, designs=["coin"], replications=600).power_se.iloc[-1]

    assert power_error(30) > 2.5 * power_error(5000)
