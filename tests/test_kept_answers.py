"""Each answer of version 0.5.0 is still given, or was corrected for a reason that is checked here."""

import json
from pathlib import Path

import numpy as np
import pytest
from answers import DESIGNS, answers
from conftest import Sample

import rsd_nb as rsd
from rsd_nb.worlds.panels import long_table

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
SAVED = json.loads((Path(__file__).parent / "format_2" / "answers.json").read_text())


def check_correction(name, case, old, new):
    """Yes/no outcomes were taken for continuous ones. The estimate stays, and the limits are a rate's."""
    _, *counts, ate, _, low, high, p_value = old[:8]
    scale, *new_counts, new_ate, _, new_low, new_high, new_p = new[:8]
    assert (scale, new_counts) == ("yes/no", counts) and new_high - new_low > 0.005
    if case.startswith("zeros"):
        assert (new_ate, new_p) == (0, 1)  # a site's usual calendar used to leave a trace
        return
    if name.startswith("sites") and ("shrinkage" in case or new_ate == 0):
        assert new_low < ate < new_high  # a rare yes is no longer discounted, and none at all shows no effect
    else:
        assert new_ate == pytest.approx(np.clip(ate, -1, 1), rel=1e-5, abs=1e-9)
    if "randomization" in case:  # the test is exact, so only its interval may grow
        assert new_p == pytest.approx(p_value) and new_low <= low + 1e-6 and high - 1e-6 <= new_high


def check_unswitched(case, old, new):
    """The relative interval now holds the treated sites' own, and both intervals allow for a shift at all sites."""
    (ate, _, low, high), (new_ate, _, new_low, new_high) = old[3:7], new[3:7]
    relative_low, relative_high, new_relative_low, new_relative_high = *old[-2:], *new[-2:]
    assert new_ate == pytest.approx(ate)
    assert new_relative_low <= relative_low + 1e-6 and relative_high - 1e-6 <= new_relative_high
    if (new_low, new_high) != pytest.approx((low, high), rel=1e-5):  # the outcomes are unlike the past at every site
        assert case.startswith(("skewed", "yes/no", "rare yes", "zeros")) and case.endswith("shrinkage"), case
        assert new_low <= low + 1e-6 and high - 1e-6 <= new_high
    else:
        assert new[0] == old[0] and new[1:-2] == pytest.approx(old[1:-2], rel=1e-5, abs=1e-9), case


def check_reweighted(case, old, new):
    """Odd outcomes that the arm may have caused now count in full. Each interval holds the other's estimate."""
    (ate, se, low, high), (new_ate, new_se, new_low, new_high) = old[3:7], new[3:7]
    assert new[:3] == old[:3] and low < new_ate < high and new_low < ate < new_high, case
    assert abs(new_ate - ate) < 0.7 * se and 0.75 * se < new_se < 1.7 * se, case


@pytest.mark.parametrize("name", DESIGNS)
def test_an_answer_is_the_same_or_a_known_correction(name, tmp_path):
    found = answers(name, tmp_path)
    assert len(SAVED[name]) >= 10
    for case, treatments in SAVED[name].items():
        for old, new in zip(treatments, found[case], strict=True):
            if new[0] == old[0] and new[1:] == pytest.approx(old[1:], rel=1e-5, abs=1e-9):
                continue
            is_in_time = name.startswith("sites") or "schedule" in name or name in ("days-whole", "days-washout")
            if is_in_time and case.endswith("shrinkage") and new[0] != "yes/no":
                check_reweighted(case, old, new)
            elif name in ("sites-fixed", "sites-split"):
                check_unswitched(case, old, new)
            else:
                assert case.startswith(("yes/no", "rare yes", "zeros")), case
                assert old[0] == "additive" or name in ("days-whole", "days-washout")  # which saw only daily means
                check_correction(name, case, old, new)


def test_a_rare_yes_is_no_outlier_at_sites():
    table = long_table(1.0 * (np.random.default_rng(0).random((6, 210)) < 0.02))
    design, units = rsd.plan_sites(table[:-168], 28, carryover=0, solver="alternation"), table[-168:]
    arms = design.allocate(units, seed=1)
    first_treated_days = (arms > 0) & (np.arange(168) < 12)
    assert design.estimate(units, arms, 1.0 * first_treated_days).ate == pytest.approx(1 / 14, rel=0.35)


@pytest.mark.parametrize(
    ("name", "method"), [("units-sized", "ols"), ("sites-coin", "shrinkage"), ("days-dp-rank", "shrinkage")]
)
def test_an_older_file_says_that_its_yes_no_limits_were_corrected(name, method, tmp_path):
    sample = Sample(2, name, tmp_path)
    design, count = rsd.load(sample.path), len(sample.units)
    arms = design.allocate(sample.units, seed=3)
    corrected, kept = (design.estimate(sample.units, arms, np.arange(count) % k, method) for k in (2, 3))
    assert "events were few" in corrected.warnings[0] and "events were few" not in str(kept.warnings)
