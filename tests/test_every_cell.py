"""Every design with every outcome and method: it works, or it is refused for a reason that the reference lists."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rsd_nb as rsd
from rsd_nb.analysis import outcomes
from rsd_nb.analysis.question import METHODS
from rsd_nb.analysis.refusals import REFUSALS

pytestmark = [
    pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
UNITS, SERIES = {"solver": "greedy", "randomness": 0.5}, {"time": "period", "carryover": 0, "randomness": 0.5}
NO_REPLAYS, AT_SITES = {"randomization": "randomization, without randomness"}, {"wls": "wls, at sites"}
LINGERS = {"randomization": "randomization, with carryover"}
# Each design's kind, its settings, and the methods that it refuses.
DESIGNS = {
    "two arms": ("units", UNITS, {}),
    "deterministic": ("units", {"solver": "greedy"}, NO_REPLAYS),
    "unequal arms": ("units", UNITS | {"treated_share": 0.3}, {}),
    "interactive": ("units", UNITS | {"model": "interactive"}, {}),
    "one treatment": ("units", UNITS | {"treatments": ["A"]}, {}),
    "three treatments": ("units", UNITS | {"treatments": ["A", "B", "C"], "shares": [2, 1, 1, 1]}, {}),
    "deterministic treatments": ("units", {"solver": "greedy", "treatments": ["A", "B"]}, NO_REPLAYS),
    "series": ("units", SERIES, {}),
    "series with carryover": ("units", SERIES | {"carryover": 1}, LINGERS),
    "whole days": ("days", {"carryover": "any", "randomness": 0.5}, {}),
    "washout": ("days", {"washout": 1}, NO_REPLAYS),
    "within days": (
        "days",
        {"carryover": "covariates"},
        {"wls": "wls, within days", "randomization": "randomization, within days"},
    ),
    "sites": ("sites", {"solver": "coin"}, AT_SITES),
    "sites with controls": (
        "sites",
        {"sites": [0, 1], "solver": "alternation"},
        AT_SITES | {"randomization": "randomization, with few schedules"},
    ),
    "sites with carryover": ("sites", {"carryover": 1}, AT_SITES | LINGERS),
    "sites that do not switch": ("sites", {"solver": "split"}, AT_SITES),
}
# Each outcome's scale, and its true effect.
OUTCOMES = {
    "mean": ("additive", 2),
    "sizes": ("additive", None),
    "yes/no": ("yes/no", 0.3),
    "zeros": ("yes/no", 0),
    "ratio": ("ratio", 0.05),
    "ratio of zeros": ("ratio", 0),
}
PROPORTIONAL = {name for name, (kind, settings, _) in DESIGNS.items() if kind == "units" and "time" not in settings}
PROPORTIONAL.remove("interactive")


def rows(kind, count, first=0):
    """`count` periods from `first`: of one unit each, of four intervals, or of ten sites."""
    width, rng = {"units": 1, "days": 4, "sites": 10}[kind], np.random.default_rng(first)
    period, place = np.divmod(np.arange(first * width, (first + count) * width), width)
    table = pd.DataFrame({"period": period, "place": place, "x": rng.normal(size=len(period))})
    return table.assign(visits=rng.integers(50, 500, len(table)))


def responses(outcome, table, treated):
    rng = np.random.default_rng(len(table))
    noise = rng.normal(size=len(table))
    return {
        "mean": table.x + noise + 2 * treated,
        "sizes": np.exp(3 + table.x + 0.1 * noise) * (1 + 0.5 * treated),
        "yes/no": 1.0 * (rng.random(len(table)) < 0.3 + 0.3 * treated),
        "ratio": rng.binomial(table.visits, 0.1 + 0.05 * treated),
    }.get(outcome, 0.0 * noise)


@cache
def experiment(name, outcome):
    """The design, planned from a history of this outcome, with its units and arms."""
    kind, settings, _ = DESIGNS[name]
    history, count = rows(kind, 120), {"units": 100, "days": 40, "sites": 28}[kind]
    history["y"] = responses(outcome.replace(" of zeros", "").replace("zeros", "yes/no"), history, 0)
    settings = {"outcome": "y", "covariates": ["x"], "denominator": "visits" if "ratio" in outcome else None} | settings
    if kind == "units":
        design = rsd.plan(history, count, **settings)
    elif kind == "days":
        design = rsd.plan_dynamic(history, count, "period", "place", solver="greedy", **settings)
    else:
        design = rsd.plan_sites(history, count, "place", "period", **{"carryover": 0} | settings)
    units = rows(kind, count, first=120)
    arms = design.allocate(units, seed=1)
    return design, units.assign(arm=arms, y=responses(outcome, units, (arms != -1) & (arms != "control")))


def estimate(name, outcome, method="shrinkage", **options):
    design, units = experiment(name, outcome)
    denominator = "visits" if "ratio" in outcome else None
    return design.estimate(units, "arm", "y", method, denominator=denominator, replays=199, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("name", DESIGNS)
def test_a_cell_works_or_is_refused_with_its_reason(name, outcome, method):
    if refused := DESIGNS[name][2].get(method):
        with pytest.raises(rsd.InputError) as error:
            estimate(name, outcome, method)
        assert str(error.value).startswith(REFUSALS[refused])
        return
    scale, truth = OUTCOMES[outcome]
    if (outcome, method) == ("sizes", "shrinkage") and name in PROPORTIONAL:
        scale = "proportional"
    for fit in estimate(name, outcome, method).effects().values():
        (low, high), width = fit.ci, fit.ci[1] - fit.ci[0]
        assert (fit.scale, fit.method) == (scale, method) and fit.estimand and len(fit.assumptions) > 3
        assert low <= fit.ate <= high and 1e-3 < width < np.inf and (fit.p_value <= 0.05) == (low > 0 or high < 0)
        if truth is not None:
            assert abs(fit.ate - truth) < width and width < 6 * max(truth, 0.2)
        if scale == "proportional":
            assert fit.relative == pytest.approx(0.5, abs=0.15)
        for site in getattr(fit, "sites", ()):
            assert site["high"] - site["low"] > 1e-3


@pytest.mark.parametrize("outcome", ["yes/no", "ratio"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_record_and_its_report_give_the_same_answer(name, outcome, tmp_path):
    design, units = experiment(name, outcome)
    trial = rsd.Experiment.create(tmp_path / "a.rsd", design, seed=1)
    table = units.drop(columns="arm").assign(unit=[f"u{row}" for row in units.index])
    trial.assign_many(table)
    trial.record_many(table, outcome="y")
    fit = rsd.Experiment(trial.path).analyze()
    for saved, direct in zip(fit.effects().values(), estimate(name, outcome).effects().values(), strict=True):
        assert saved.ci == pytest.approx(direct.ci) and not any("no estimate" in note for note in saved.warnings)
    rsd.write_report(trial, tmp_path / "a.html", fit)
    assert saved.assumptions[0][:25] in (tmp_path / "a.html").read_text("utf-8").replace("&#39;", "'")


@pytest.mark.parametrize("name", [name for name in DESIGNS if "not switch" not in name])
def test_simultaneous_intervals_share_the_error_among_outcomes(name, tmp_path):
    design, units = experiment(name, "mean")
    trial = rsd.Experiment.create(tmp_path / "a.rsd", design, seed=1, guardrails=["visits"])
    table = units.drop(columns="arm").assign(unit=[f"u{row}" for row in units.index])
    trial.assign_many(table)
    trial.record_many(table, outcome="y")
    at_once = trial.analyze(simultaneous=True, level=0.9)
    rsd.write_report(trial, tmp_path / "a.html", at_once)
    assert "Among many outcomes" not in (tmp_path / "a.html").read_text("utf-8")
    for outcome, result in {None: at_once, "visits": at_once.others["visits"]}.items():
        singles = trial.analyze(level=0.95, outcome=outcome).effects()
        for treatment, fit in result.effects().items():
            single = singles[treatment]
            assert fit.level == 0.9 and "all 2 outcomes" in str(fit.assumptions)
            if len(singles) == 1:
                assert [*fit.ci, fit.p_value] == pytest.approx([*single.ci, min(2 * single.p_value, 1)])
            else:
                assert fit.ci[0] < single.ci[0] and single.ci[1] < fit.ci[1]


def test_the_reference_lists_every_refusal():
    cells = json.loads((Path(__file__).parents[1] / "nbs/guides/reference.ipynb").read_text("utf-8"))["cells"]
    shown = " ".join("".join(output.get("text", "")) for cell in cells for output in cell.get("outputs", ())).split()
    assert [case for case, reason in REFUSALS.items() if f"{case}: {reason}" not in " ".join(shown)] == []


@pytest.mark.parametrize("outcome", ["mean", "sizes", "yes/no", "ratio"])
@pytest.mark.parametrize("method", ["shrinkage", "ols", "wls"])
def test_two_arms_are_the_case_of_one_treatment(outcome, method):
    _, units = experiment("one treatment", outcome)
    two_arms, below = experiment("two arms", outcome)[0], "visits" if outcome == "ratio" else None
    unnamed = two_arms.estimate(units, units.arm == "A", "y", method, denominator=below)
    named = estimate("one treatment", outcome, method)["A"]
    assert [named.ate, *named.ci, *named.relative_ci] == pytest.approx([unnamed.ate, *unnamed.ci, *unnamed.relative_ci])


@pytest.mark.parametrize(("model", "formula"), [("additive", "C(arm) + x"), ("interactive", "C(arm) * x")])
def test_weighted_least_squares_with_several_treatments_agrees_with_statsmodels(model, formula):
    _, units = experiment("three treatments", "mean")
    design = rsd.plan(units, 100, ["x"], treatments=["A", "B", "C"], solver="greedy", model=model)
    fits = design.estimate(units, "arm", "y", "wls", weights="visits")
    centred = units.assign(arm=units.arm.replace("control", "0"), x=units.x - units.x.mean())
    theirs = smf.wls(f"y ~ {formula}", centred, weights=units.visits).fit().conf_int()
    for name, fit in fits.items():
        assert fit.ci == pytest.approx(tuple(theirs.loc[f"C(arm)[T.{name}]"]))


def test_a_new_kind_of_outcome_needs_only_its_class(monkeypatch):
    class Capped(outcomes.Mean):
        scale, measure = "capped", "the mean outcome, capped at 3"

        def transform(self, noise):
            return noise.with_outcomes(np.minimum(noise.y, 3))

    by_hand = {}
    for name in DESIGNS.keys() - {"sites that do not switch"}:  # whose past would be capped too
        design, units = experiment(name, "mean")
        by_hand[name] = design.estimate(units, "arm", units.y.clip(upper=3))
    monkeypatch.setattr("rsd_nb.analysis.join.OUTCOMES", [Capped(), *outcomes.OUTCOMES])
    for name, expected in by_hand.items():
        for fit, theirs in zip(estimate(name, "mean").effects().values(), expected.effects().values(), strict=True):
            assert fit.ci == pytest.approx(theirs.ci) and fit.scale == "capped" and "capped at 3" in fit.estimand


def test_a_site_that_never_varies_gets_limits_on_the_scale_of_the_others():
    design, units = experiment("sites", "yes/no")
    y = units.y.where(units.place > 0, 0)
    ones, hundreds = (design.estimate(units, "arm", scale * y).by_site.iloc[0] for scale in (1, 100))
    assert hundreds.high == pytest.approx(100 * ones.high, rel=0.1)


def test_an_unbounded_interval_names_its_cause():
    design, units = experiment("three treatments", "mean")
    fits = design.estimate(units, "arm", "y", "randomization", replays=39, simultaneous=True)
    assert "needs at least 120 replays" in str(fits.warnings)


def test_weights_that_favour_small_units_get_a_warning():
    design, units = experiment("three treatments", "sizes")
    by_size, unrelated = (
        design.estimate(units, "arm", "y", "wls", weights=w) for w in (np.exp(-2 * units.x), "visits")
    )
    assert "weights favour" in str(by_size.warnings) and "weights favour" not in str(unrelated.warnings)
