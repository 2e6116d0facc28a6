"""An effect in proportion to the level, where the estimate rests on only some of the periods or sites."""

import numpy as np
import pytest

import rsd_nb as rsd
from rsd_nb.worlds.panels import long_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
WIDENED = "its mean over all periods is about"


def fit_with(sites, level=20.0, lift=0.0, added=0.0, slip=None):
    """The level is 100, with little noise, but for two of the experiment's 28 days, and the same two a year before."""
    y = 100 + np.random.default_rng(0).normal(size=(sites, 392))
    y[:, [10, 17, 374, 381]] += level - 100
    table = long_table(y)
    history, units = table[: 364 * sites], table[364 * sites :]
    if sites == 1:
        design = rsd.plan(history.drop(columns="site"), 28, time="date", outcome="outcome", carryover=0)
    else:
        design = rsd.plan_sites(history, 28, carryover=0)
    arms = design.allocate(units, seed=1)
    outcomes = (units.outcome + (arms > 0) * (lift * units.outcome + added)).to_numpy(copy=True)
    if slip:
        outcomes[5] = slip
    return design.estimate(units, arms, outcomes)


@pytest.mark.parametrize("sites", [1, 6])
@pytest.mark.parametrize("lift", [0.5, -0.5])
def test_the_interval_holds_the_mean_effect_when_holidays_are_discounted(sites, lift):
    fit, truth = fit_with(sites, lift=lift), lift * (100 - 2 * 80 / 28)
    assert fit.ate == pytest.approx(100 * lift, abs=1.5)  # that of ordinary days
    assert fit.ci[0] < truth < fit.ci[1] and fit.ci[1] - fit.ci[0] < 7
    (note,) = (note for note in fit.assumptions if WIDENED in note)
    assert float(note.split(WIDENED)[1].split(";")[0]) == pytest.approx(truth, abs=1.2)
    if sites > 1:
        near_limits = np.minimum(fit.by_site.low.abs(), fit.by_site.high.abs())
        assert near_limits.mean() < abs(truth)


@pytest.mark.parametrize("sites", [1, 6])
def test_a_small_effect_keeps_its_interval_and_a_constant_one_its_estimate(sites):
    none, small, large = (fit_with(sites, added=added) for added in (0, 0.5, 50))
    assert np.subtract(small.ci, none.ci) == pytest.approx([0.5, 0.5], abs=0.01)
    assert WIDENED not in str(small.assumptions)
    assert large.ate - none.ate == pytest.approx(50, abs=0.05) and large.ci[0] < 50 < large.ci[1]


@pytest.mark.parametrize("sites", [1, 6])
@pytest.mark.parametrize("level", [-0.5, 400, 600])
def test_it_holds_for_peaks_and_for_days_that_end_below_zero(sites, level):
    fit = fit_with(sites, level, lift=0.3)
    assert fit.ci[0] < 0.3 * (26 * 100 + 2 * level) / 28 < fit.ci[1] and fit.relative_ci[0] < 0.3 < fit.relative_ci[1]


@pytest.mark.parametrize("sites", [1, 6])
@pytest.mark.parametrize("slip", [1100, 10_000])
def test_a_slip_is_named_and_the_limits_still_hold(sites, slip):
    fit = fit_with(sites, 100, lift=0.1, slip=slip)
    assert fit.ci[0] < 10 < fit.ci[1] and "Check them" in str(fit.warnings)
    assert fit.relative_ci[0] < 0.1 < fit.relative_ci[1]


def test_outcomes_with_next_to_no_ordinary_level_keep_limits_of_their_own_size():
    rng = np.random.default_rng(0)
    table = long_table(1.0 * (rng.random((6, 228)) < 0.01))
    design, units = rsd.plan_sites(table[:1200], 28, carryover=0), table[1200:]
    for seed in range(40):
        outcomes = (rng.random(168) < 0.015) + 1e-6 * (np.arange(168) == 0)
        assert np.abs(design.estimate(units, design.allocate(units, seed=seed), outcomes).ci).max() < 1


@pytest.mark.parametrize("method", ["shrinkage", "ols"])
@pytest.mark.parametrize("lift", [-0.9, -1.0])
def test_without_switching_the_relative_interval_holds_a_lift_at_unequal_sites(method, lift):
    sizes = np.array([10, 20, 40, 80, 160, 320, 640])[:, None]
    table = long_table(sizes * (1 + 0.002 * np.random.default_rng(0).normal(size=(7, 228))))
    design, units = rsd.plan_sites(table[:1400], 28, switch=False, solver="split"), table[1400:]
    for seed in range(5):
        arms = design.allocate(units, seed=seed)
        low, high = design.estimate(units, arms, units.outcome * (1 + lift * (arms > 0)), method).relative_ci
        assert low - 1e-9 <= lift <= high + 1e-9
