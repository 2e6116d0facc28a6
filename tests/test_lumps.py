"""The estimate is of the mean effect, however unevenly that falls, and a lasting one is noticed."""

import numpy as np
import pandas as pd
import pytest

import rsd_nb as rsd
from rsd_nb.analysis.question import Runs
from rsd_nb.estimators.influence import allow_for_lumps
from rsd_nb.estimators.results import TMixture
from rsd_nb.studies.operations import Window, plan_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
HOLIDAY = 9  # a day of the experiment


def window(sites, shift=0.0, shift_last_year=0.0, **options):
    """The level is 100, and the noise about 1. On the holiday it moves by `shift`, unevenly among the sites."""
    rng = np.random.default_rng(0)
    y = 100 + rng.normal(size=(392, 1)) + rng.normal(0, 0.5, (392, sites))
    y[[HOLIDAY, 364 + HOLIDAY]] += np.outer([shift_last_year, shift], rng.uniform(0.8, 1.2, sites))
    wide = pd.DataFrame(y, pd.date_range("2023-01-02", periods=392), list("abcdefgh")[:sites])
    return Window(plan_table(wide[:364], 28, **{"carryover": 0} | options), wide[364:], seed=1)


@pytest.mark.parametrize("sites", [1, 2, 6])
@pytest.mark.parametrize("size", [60, -60, 2000])
@pytest.mark.parametrize("carryover", [0, 1])
def test_lumps_on_a_few_days_are_kept_whichever_days_they_are(sites, size, carryover):
    run, estimates = window(sites, carryover=carryover), []
    for first in range(7):
        effects = size * (np.arange(28)[:, None] % 7 == first)
        estimates.append(run.estimate(effects * (run.arms > 0)).ate)
    assert np.mean(estimates) == pytest.approx(size / 7, rel=0.15)


def test_lumps_at_single_sites_are_kept():
    run, rng = window(6), np.random.default_rng(1)
    effects = 200 * (rng.random((40, 28, 6)) < 0.05)
    fits = [run.estimate(effect * (run.arms > 0)) for effect in effects]
    met = (effects * (run.arms > 0)).sum() / (40 * (run.arms > 0).sum())
    assert np.mean([fit.ate for fit in fits]) == pytest.approx(met, rel=0.05)
    assert np.mean([fit.ci[0] < 10 < fit.ci[1] for fit in fits]) >= 0.9


@pytest.mark.parametrize("sites", [1, 6])
def test_a_promotion_that_pays_on_a_peak_is_kept_though_the_peak_was_foretold(sites):
    run = window(sites, shift=50, shift_last_year=50)
    run.arms *= run.arms[HOLIDAY, 0]  # the mirror image, if need be, so that the first site is treated then
    gains = 56 * (np.arange(28)[:, None] == HOLIDAY) * (run.arms > 0)
    kept = run.estimate(gains).ate - run.estimate(0 * gains).ate
    assert kept == pytest.approx(gains.sum() / (run.arms > 0).sum(), rel=0.35)


@pytest.mark.parametrize(("sites", "options"), [(1, {}), (6, {"solver": "alternation"})])
def test_without_the_other_arm_a_dip_is_discounted_only_if_the_history_foretold_it(sites, options):
    ordinary, foretold, new = (
        window(sites, *shifts, **options).estimate(np.zeros(1)) for shifts in [(0, -50), (-50, -50), (-50, 0)]
    )
    assert abs(foretold.ate - ordinary.ate) < ordinary.se and abs(new.ate - ordinary.ate) > 2


def test_a_dip_in_both_arms_is_discounted_without_any_history_of_it():
    ordinary, holiday = (window(6, shift).estimate(np.zeros(1)) for shift in (0, -50))
    assert abs(holiday.ate - ordinary.ate) < ordinary.se and holiday.se < 1.3 * ordinary.se


def test_one_huge_outcome_at_a_site_counts_in_full_and_is_named():
    run = window(6)
    gains = np.zeros(run.y.shape)
    gains[12, 2] = 168
    assert "sway the estimate: site 'c' on 2024-01-13" in str(run.estimate(gains).warnings)


@pytest.mark.parametrize("sites", [1, 6])
@pytest.mark.parametrize("size", [168, 1000, 50_000])
def test_a_single_lump_counts_in_full_however_large(sites, size):
    run, estimates = window(sites), []
    treated = np.flatnonzero(run.arms[:, 0] > 0)
    for day in treated:
        gains = np.zeros(run.y.shape)
        gains[day, 0] = size
        estimates.append(run.estimate(gains).ate)
    assert np.mean(estimates) == pytest.approx(size / len(treated) / sites, rel=0.1)


def test_a_holiday_counts_for_less_in_a_series_too_short_to_find_outliers():
    y = 100 + np.random.default_rng(0).normal(size=116)
    y[[5, 57, 109]] -= 30
    wide = pd.DataFrame({"a": y}, pd.date_range("2022-01-03", periods=116, freq="7D"))
    run = Window(plan_table(wide[:104], 12, carryover=0), wide[104:], seed=1)
    fit = run.estimate(5 * (run.arms > 0))
    assert fit.ate == pytest.approx(5, abs=1.5) and "Less weight goes to row '6'" in str(fit.assumptions)
    assert abs(run.estimate(5 * (run.arms > 0), method="ols").ate - 5) > 3


def test_a_lump_on_a_date_that_counts_for_less_is_within_the_limits():
    run = window(1, shift_last_year=-50)
    run.arms *= run.arms[HOLIDAY, 0]
    fit = run.estimate(140 * (np.arange(28)[:, None] == HOLIDAY))
    assert fit.ci[0] < 140 / 28 and 140 / 14 < fit.ci[1] < 14


@pytest.mark.parametrize("gain", [20, 40, 84, 140, 5000])
def test_the_p_value_and_the_warning_agree_with_such_limits(gain):
    run = window(1, shift_last_year=-50)
    run.arms *= run.arms[HOLIDAY, 0]
    fit = run.estimate(gain * (np.arange(28)[:, None] == HOLIDAY) - 3 * (run.arms > 0))
    assert (fit.p_value < 0.05) == (fit.ci[1] < 0) and "count in full" not in str(fit.warnings)
    assert ("on a date that counts for less" in str(fit.warnings)) == (gain == 5000)


def test_the_p_value_agrees_with_the_limits_of_unequal_arms_with_lumps():
    rng = np.random.default_rng(0)
    design = rsd.plan(pd.DataFrame({"x": rng.normal(size=500)}), 60, solver="greedy", treated_share=0.8)
    x = rng.normal(size=(500, 60, 1))
    arms = design.engine.allocate_runs(x, rng.random((500, 60)))
    y = rng.normal(size=arms.shape) + (2 - 10 * (rng.random(arms.shape) < 0.05)) * (arms > 0)
    _, _, low, high, p_value = design.engine.estimate_runs(Runs(x, arms, y), "shrinkage", 0.95)
    assert ((p_value < 0.05) == (low * high > 0)).all()


@pytest.mark.parametrize("last_year", [0, -50])
def test_a_dip_at_one_site_is_discounted_only_on_a_date_that_was_foretold(last_year):
    run, loss = window(6, shift_last_year=last_year), np.zeros((28, 6))
    loss[HOLIDAY, run.arms[HOLIDAY].argmax()] = -50
    fit = run.estimate(loss)
    moved = abs(fit.ate - run.estimate(0 * loss).ate)
    assert moved < 0.2 if last_year else moved > 0.4
    assert ("did not cause the dip of site" in str(fit.assumptions)) == bool(last_year)


def test_the_limit_for_lumps_is_the_score_limit_of_a_count():
    count = TMixture.single(np.array([3.0]), np.sqrt([3.0]), df=1e9)
    _, _, low, high, _ = allow_for_lumps(count, np.ones((1, 3)), 0.95)[:, 0]
    assert (high - 3) / np.sqrt(high) == pytest.approx(1.96, abs=1e-3) and low == pytest.approx(count.summary()[2, 0])


@pytest.mark.parametrize("ate", [-4.0, 4.0])
@pytest.mark.parametrize("lump", [-0.8, 0.8])
def test_the_p_value_agrees_with_the_limits_for_lumps(ate, lump):
    effect, lumps = TMixture.single(np.array([ate]), np.ones(1), df=20), np.array([[lump]])
    p_value = allow_for_lumps(effect, lumps, 0.95)[4, 0]
    limits = allow_for_lumps(effect, lumps, 1 - p_value)[2:4, 0]
    assert np.abs(limits).min() == pytest.approx(0, abs=1e-6)


def test_a_skewed_effect_on_separate_units_is_covered():
    rng = np.random.default_rng(0)
    design = rsd.plan(pd.DataFrame({"x": rng.normal(size=500)}), 100, solver="greedy")
    x = rng.normal(size=(600, 100, 1))
    arms = design.engine.allocate_runs(x, rng.random((600, 100)))
    y = x[..., 0] + rng.normal(size=arms.shape) + rng.lognormal(1, 1.3, arms.shape) * (arms > 0)
    _, _, low, high, _ = design.engine.estimate_runs(Runs(x, arms, y), "shrinkage", 0.95)
    truth = np.exp(1 + 1.3**2 / 2)
    assert np.mean((low < truth) & (truth < high)) > 0.88


def test_lumps_within_days_stretch_the_limit_on_their_side():
    world = rsd.PaperDays(3)
    design = rsd.plan_dynamic(
        world.log(40), 28, interval="interval", covariates=world.names, solver="greedy", carryover="covariates"
    )
    units = world.log(28, seed=1)
    arms = design.allocate(units, seed=1)
    fit = design.estimate(units, arms, units.y + 100 * (units.index == arms.argmax()))
    assert fit.ci[1] - fit.ate > 1.5 * (fit.ate - fit.ci[0])


def test_sites_that_declare_no_carryover_still_find_it():
    run = window(6)
    gains = np.apply_along_axis(lambda treated: np.convolve(treated, [1, 1])[:28], 0, run.arms > 0)
    assert "longer than declared" in str(run.estimate(gains).warnings)


def test_skipped_days_do_not_pass_for_carryover():
    run = window(6, solver="coin")
    after_treatment = np.roll(run.arms > 0, 1, axis=0) & (np.arange(28) > 0)[:, None]
    received = np.where(after_treatment, -1, run.arms)
    gains = 20 * (received > 0)
    assert "longer than declared" in str(run.estimate(gains).warnings)
    assert "longer than declared" not in str(run.estimate(gains, received=received.ravel()).warnings)


@pytest.mark.parametrize(("sizes", "warned"), [([5, 5], False), ([5, 5, 5], True), ([5, 5, -5], True)])
@pytest.mark.parametrize("sites", [1, 6])
def test_one_more_lag_is_found_and_allowed_for(sites, sizes, warned):
    run = window(sites, carryover=1)
    gains = np.apply_along_axis(lambda treated: np.convolve(treated, sizes)[:28], 0, run.arms > 0)
    notes = [note for note in run.estimate(gains).warnings if "longer than declared" in note]
    assert len(notes) == warned and run.design.describe()["checks_carryover"]
    if warned:
        assert float(notes[0].split("it is ")[1].split()[0]) == pytest.approx(sum(sizes), abs=2)


@pytest.mark.parametrize("sites", [1, 6])
def test_a_schedule_that_cannot_show_longer_carryover_says_so(sites):
    with pytest.warns(rsd.RsdWarning, match="can hardly show"):
        run = window(sites, carryover=None, solver="alternation")
    assert not run.design.describe()["checks_carryover"] and "hardly show" in str(run.estimate(np.zeros(1)).assumptions)
    assert window(sites, solver="coin").design.describe()["checks_carryover"]


@pytest.mark.parametrize("sites", [1, 6])
def test_several_huge_treated_outcomes_are_named(sites):
    run = window(sites)
    gains = np.zeros(run.y.shape)
    gains[np.flatnonzero(run.arms[:, 0] > 0)[1:12:4], 0] = 900
    assert "They count in full" in str(run.estimate(gains).warnings)


def test_lumps_at_small_units_are_not_taken_for_a_proportional_effect():
    rng = np.random.default_rng(0)
    size = rng.lognormal(size=200)
    units = pd.DataFrame({"size": size, "y": 10 * size * rng.lognormal(0, 0.3, 200)})
    design = rsd.plan(units[["size"]], 200, solver="greedy")
    arms = design.allocate(units, seed=1)
    lumps = 40 * (arms > 0) * (np.arange(200) % 20 == 0)
    plain, lumpy = (design.estimate(units, arms, units.y + gains) for gains in (0, lumps))
    assert (plain.scale, lumpy.scale) == ("proportional", "additive")


@pytest.mark.parametrize("treatments", [None, ["A", "B"]])
def test_lumps_that_hide_in_proportional_noise_are_not_overstated(treatments):
    rng = np.random.default_rng(0)
    design = rsd.plan(pd.DataFrame({"size": rng.lognormal(size=500)}), 200, solver="coin", treatments=treatments)
    added = []
    for seed in range(60):
        units = pd.DataFrame({"size": rng.lognormal(size=200)})
        arms, y = design.allocate(units, seed), 10 * units["size"] * rng.lognormal(0, 0.7, 200)
        lumps = 10 * (rng.random(200) < 0.2) * (arms == ("A" if treatments else 1))
        plain, lumpy = (next(iter(design.estimate(units, arms, y + gains).effects().values())) for gains in (0, lumps))
        added.append(lumpy.ate - plain.ate)
    assert lumpy.scale == "proportional" and np.mean(added) == pytest.approx(2, rel=0.15)


def test_large_stores_that_the_proportional_model_foretells_get_no_warning():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"size": np.r_[rng.lognormal(size=39), 40]})
    design, y = rsd.plan(units, 40, solver="greedy"), 10 * units["size"] * rng.lognormal(0, 0.1, 40)
    arms = design.allocate(units, seed=1)
    assert design.estimate(units, arms, y).warnings == ()
    assert "dominate" in str(design.estimate(units, arms, y.mask(y.index == 3, 5000)).warnings)


@pytest.mark.parametrize("sites", [1, 6])
def test_an_outage_on_a_holiday_is_kept(sites):
    run = window(sites, shift=-25, shift_last_year=-25)
    run.arms *= run.arms[HOLIDAY, 0]
    losses = -run.y * (np.arange(28)[:, None] == HOLIDAY) * (run.arms > 0)
    fit, met = run.estimate(losses), losses.sum() / (run.arms > 0).sum()
    assert fit.ate < 0.7 * met and fit.ci[0] < met < fit.ci[1]


def test_an_effect_on_the_largest_units_alone_is_kept():
    rng = np.random.default_rng(0)
    design = rsd.plan(pd.DataFrame({"size": rng.lognormal(size=500)}), 200, solver="greedy")
    size = rng.lognormal(size=(200, 200, 1))
    arms, y = (
        design.engine.allocate_runs(size, rng.random((200, 200))),
        10 * size[..., 0] * rng.lognormal(0, 0.2, (200, 200)),
    )
    effects = -0.4 * y * (size[..., 0] > 2.3)
    ate, _, low, high, _ = design.engine.estimate_runs(Runs(size, arms, y + effects * (arms > 0)), "shrinkage", 0.95)
    truth = effects.mean()
    assert ate.mean() == pytest.approx(truth, rel=0.15) and np.mean((low < truth) & (truth < high)) > 0.9


def test_a_lump_that_the_fit_absorbed_stretches_the_limit_no_further_than_a_count_of_one():
    effect = TMixture.single(np.zeros(1), np.ones(1), df=1e9)
    one, absorbed = (allow_for_lumps(effect, np.array([[size]]), 0.95) for size in (1.0, 30.0))
    assert absorbed == pytest.approx(one) and one[3, 0] == pytest.approx(4.665, abs=1e-3)
