"""The boundaries against published tables, exact integrals and Brownian paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from rsd_nb.analysis.looks import Look, Looks, Progress
from rsd_nb.estimators.boundaries import SPENDING, mean_at_stop


def look_at(sizes, spending="obrien-fleming", plan=None):
    plan = plan or Looks(tuple(sizes), spending, "higher")
    return Look(plan, Progress(sizes[-1]), tuple(sizes[:-1]), is_last=sizes[-1] == plan.end)


def z_paths(sizes, drift=0.0, runs=400_000):
    times = np.array(sizes) / sizes[-1]
    steps = np.diff(times, prepend=0)
    return np.random.default_rng(0).normal(drift * steps, np.sqrt(steps), (runs, len(sizes))).cumsum(1) / np.sqrt(times)


@pytest.mark.parametrize(
    ("spending", "count", "published"),
    [  # Lan-DeMets, two-sided 5%, as in Reboussin et al. (2000) and gsDesign
        ("obrien-fleming", 2, [2.963, 1.969]),
        ("obrien-fleming", 3, [3.710, 2.511, 1.993]),
        ("obrien-fleming", 5, [4.877, 3.357, 2.680, 2.290, 2.031]),
        ("pocock", 2, [2.157, 2.201]),
        ("pocock", 5, [2.438, 2.427, 2.410, 2.397, 2.386]),
    ],
)
def test_even_looks_have_the_published_boundaries(spending, count, published):
    assert look_at(range(1, count + 1), spending).boundaries(0.95) == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("sizes", [(7, 31, 60), (20, 59, 60), (1000, 1001, 2000)])
def test_uneven_looks_spend_the_whole_error_and_no_more(sizes, level):
    times, z = np.array(sizes), look_at(sizes, "pocock").boundaries(level)
    correlation = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
    assert multivariate_normal(cov=correlation, seed=0).cdf(z, lower_limit=-z) == pytest.approx(level, abs=3e-4)


@pytest.mark.parametrize("spending", SPENDING)
def test_a_look_on_each_of_28_days_keeps_the_error_rate(spending):
    sizes = range(1, 29)
    crosses = np.abs(z_paths(sizes)) > look_at(sizes, spending).boundaries(0.95)
    assert crosses.any(axis=1).mean() == pytest.approx(0.05, abs=1e-3)


def test_a_boundary_does_not_depend_on_later_looks():
    plan = Looks((15, 30, 45, 60), "obrien-fleming", "higher")
    early, late = look_at((17, 33), plan=plan), look_at((17, 33, 58, 60), plan=plan)
    assert early.boundaries(0.95)[:2] == pytest.approx(late.boundaries(0.95)[:2], abs=1e-5)


def test_lengthening_keeps_what_was_spent_and_the_error_rate():
    plan = Looks((15, 30, 45, 60), "pocock", "higher")
    longer = plan.lengthened(100, latest=30)
    z = look_at(longer.sizes, plan=longer).boundaries(0.95)
    assert longer.sizes == (15, 30, 45, 60, 75, 90, 100)
    assert z[:2] == pytest.approx(look_at(plan.sizes, plan=plan).boundaries(0.95)[:2], abs=1e-5)
    assert (np.abs(z_paths(longer.sizes)) > z).any(axis=1).mean() == pytest.approx(0.05, abs=1e-3)


@given(st.integers(1, 60), st.floats(0.5, 0.999), st.sampled_from(SPENDING), st.booleans())
def test_the_p_value_and_the_interval_agree(size, level, spending, is_taken):
    plan = Looks((20, 40, 60), spending, "higher")
    look = Look(plan, Progress(size), tuple(s for s in plan.sizes if s < size), is_taken, is_taken and size == 60)
    assert look.repeated_p_value(1 - look.nominal_level(level)) == pytest.approx(1 - level, rel=1e-3)


def test_futility_is_where_conditional_power_is_a_fifth():
    look = look_at((1, 2, 3, 4))
    start = look.futility(0.95)[1] * np.sqrt(0.5)
    assert norm.sf(look.boundaries(0.95)[-1], start + 2.8016 / 2, np.sqrt(0.5)) == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("row", [40, 47, 52])
def test_the_mean_at_the_stop_is_that_of_simulated_paths(row):
    look = look_at((1, 2, 3, 4))
    lows, highs = look.futility(0.95), look.boundaries(0.95)
    drifts, means = mean_at_stop(look.times, tuple(lows), tuple(highs))
    z = z_paths(look.sizes, drifts[row])
    stop = ((z < lows) | (z > highs) | (np.arange(4) == 3)).argmax(axis=1)
    assert (z / np.sqrt(look.times))[np.arange(len(z)), stop].mean() == pytest.approx(means[row], abs=0.008)
