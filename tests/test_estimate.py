import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import QUICK, stores
from hypothesis import given
from hypothesis import strategies as st

import rsd_nb as rsd

ARMS = np.resize([1, -1, -1, 1], 30)


@pytest.mark.parametrize("method", ["ols", "wls"])
@pytest.mark.parametrize(("model", "join"), [("additive", "+"), ("interactive", "*")])
def test_least_squares_equals_statsmodels(history, units, model, join, method):
    weights = np.linspace(1, 3, 30) if method == "wls" else None
    design = rsd.plan(history, 30, ["temp", "open"], model=model, solver="coin")
    fit = design.estimate(units, ARMS, "sales", method, level=0.9, weights=weights)
    data = units.assign(t=(ARMS + 1) / 2, temp=units.temp - history.temp.mean(), open=units.open - history.open.mean())
    peer = smf.wls(f"sales ~ t {join} (temp + open)", data, weights=1.0 if weights is None else weights).fit()
    expected = [peer.params.t, peer.bse.t, *peer.conf_int(0.1).loc["t"], peer.pvalues.t]
    assert [fit.ate, fit.se, *fit.ci, fit.p_value] == pytest.approx(expected)


def test_a_category_absent_from_the_sample_costs_no_degree_of_freedom(history, units):
    units = units.assign(area=units.area.replace("north", "west"))
    fit = rsd.plan(history, 30, ["temp", "area"], solver="coin").estimate(units, ARMS, "sales", "ols")
    peer = smf.ols("sales ~ t + temp + area", units.assign(t=(ARMS + 1) / 2)).fit()
    assert fit.ci == pytest.approx(tuple(peer.conf_int().loc["t"]))


def test_a_category_in_one_arm_only_still_has_a_default_estimate(history, units):
    design = rsd.plan(history, 30, ["temp", "area"], model="interactive", solver="coin")
    units = units.assign(area=np.where(np.arange(30) == 0, "north", units.area.replace("north", "south")))
    y = units.sales + 5 * (ARMS > 0)
    assert abs(design.estimate(units, ARMS, y).ate - 5) < 1.5
    with pytest.warns(rsd.RsdWarning, match="cannot separate"):
        design.estimate(units, ARMS, y, "ols")


@given(scale=st.sampled_from([1e-12, 0.1, -3.0, 1e12]), shift=st.floats(-1e6, 1e6), effect=st.floats(-1e3, 1e3))
def test_the_estimate_follows_the_outcomes_scale_and_an_added_effect(design, units, scale, shift, effect):
    base = design.estimate(units, ARMS, "sales")
    fit = design.estimate(units, ARMS, scale * (units.sales + shift + effect * (ARMS > 0)))
    assert sorted(np.array(fit.ci) / scale - effect) == pytest.approx(base.ci, abs=1e-3)


def test_the_p_value_is_the_level_at_which_the_interval_touches_zero(design, units):
    y = units.sales + (0.5 - design.estimate(units, ARMS, "sales").ate) * (ARMS > 0)
    level = 1 - design.estimate(units, ARMS, y).p_value
    assert design.estimate(units, ARMS, y, level=level).ci[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("coding", [(1, 0), (True, False), ("Treatment", "control"), (1.0, -1.0)])
def test_other_codings_of_the_arms_agree(design, units, coding):
    assert design.estimate(units, np.where(ARMS > 0, *coding), "sales") == design.estimate(units, ARMS, "sales")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arms": ARMS[:-1]}, "30 units"),
        ({"arms": np.ones(30)}, "control arm is empty"),
        ({"arms": np.resize([1, 0, -1], 30)}, "must be 1 and -1"),
        ({"arms": np.resize([1, np.nan], 30)}, "must be 1 and -1"),
        ({"outcomes": np.r_[np.ones(29), np.nan]}, "missing in row '30'"),
        ({"outcomes": np.r_[np.ones(29), np.inf]}, "infinite in row 30"),
        ({"outcomes": pd.Series(np.ones(30), index=range(1, 31))}, "index"),
        ({"method": "bayes"}, "'ols'"),
        ({"level": 95}, "level"),
        ({"weights": np.ones(30)}, "wls"),
        ({"weights": np.zeros(30), "method": "wls"}, "positive"),
        ({"method": "randomization"}, "only two replays.*randomness=0.4"),
    ],
)
def test_bad_data_names_the_cause(design, units, change, message):
    with pytest.raises(rsd.InputError, match=message):
        design.estimate(units, **{"arms": ARMS, "outcomes": "sales"} | change)


def test_dropped_rows_and_far_covariates_are_reported(design, units):
    with pytest.warns(rsd.RsdWarning, match="2 of 30 units have no outcome"):
        fit = design.estimate(units, ARMS, units.sales.mask(units.index < 2), missing="drop")
    assert fit.n_treated + fit.n_control == 28 and "2 of 30" in str(fit)
    with pytest.warns(rsd.RsdWarning, match="'temp' lie far"):
        design.estimate(units.assign(temp=units.temp + 3), ARMS, "sales")
    assert design.estimate(units, design.allocate(units, 1), "sales").warnings == ()


def test_the_randomization_test_finds_an_effect_or_says_why_it_cannot(history, units):
    def fit(randomness):
        design = rsd.plan(history, 30, outcome="sales", randomness=randomness, training=QUICK)
        arms = design.allocate(units, seed=1)
        return design.estimate(units, arms, units.sales + 4 * (arms > 0), "randomization", replays=499)

    found = fit(0.5)
    assert 2 < found.ci[0] < found.ate < found.ci[1] < 6 and found.p_value < 0.02
    with pytest.warns(rsd.RsdWarning, match="randomness=0.4"):
        assert fit(0.01).ci == (-np.inf, np.inf)


def test_autocorrelated_noise_widens_the_interval_of_a_blocked_allocation(history):
    rng, units, arms = np.random.default_rng(0), stores(60), np.repeat([1, -1, 1, -1], 15)
    design = rsd.plan(history.assign(day=range(400)), 60, ["temp"], time="day", solver="coin")
    noise = [np.convolve(rng.normal(size=99), 0.8 ** np.arange(40), "valid") for _ in range(60)]
    covered = {
        m: np.mean([design.estimate(units, arms, y, m).p_value > 0.05 for y in noise]) for m in ("ols", "shrinkage")
    }
    assert covered["ols"] < 0.75 and covered["shrinkage"] > 0.87


def test_compare_always_has_the_adjusted_coin_and_its_sample_size_is_right(tmp_path):
    table = rsd.compare(rsd.SETUP_1, 40, designs={"mine": {"solver": "greedy"}}, effect=0.7, plot=tmp_path / "a.png")
    table = table.set_index(["design", "estimator"])
    assert list(table.index) == [(name, method) for name in ("coin", "mine") for method in ("ols", "shrinkage")]
    assert table.mse.idxmin() == ("mine", "shrinkage") and (tmp_path / "a.png").stat().st_size > 1000
    needed = int(table.units_needed["coin", "ols"])
    assert 0.72 < rsd.compare(rsd.SETUP_1, needed, designs=["coin"], effect=0.7, replications=400).power[0] < 0.92


@pytest.mark.parametrize(
    "settings",
    [{"treated_share": 0.3}, {"model": "interactive"}, {"outcome": None}, {"time": "day", "outcome": None}],
    ids=str,
)
def test_compare_takes_the_options_of_plan(history, settings):
    settings = {"outcome": "sales", "covariates": ["temp", "size"], "replications": 100} | settings
    table = rsd.compare(history.assign(day=range(400)), 30, designs=["greedy"], **settings)
    assert table.mse_ratio.iloc[-1] < 0.8 and (table.coverage > 0.8).all()


@pytest.mark.parametrize(
    ("history", "ignored"),
    [(rsd.SETUP_1, {"covariates": ["x1"]}), (rsd.PaperDays(2), {"time": "day"})],
    ids=["units", "days"],
)
def test_compare_names_the_arguments_that_it_ignores(history, ignored):
    with pytest.warns(rsd.RsdWarning, match=f"'{next(iter(ignored))}' does not apply"):
        rsd.compare(history, 12, designs=["coin"], replications=10, **ignored)
