"""Looks through Python, for every kind of design, and in `compare`."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, daily_sales, stores

import rsd_nb as rsd
from rsd_nb.analysis.question import Runs

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
SITES = {"site": "store", "outcome": "sales", "carryover": 0}


def units_case(**options):
    design = rsd.plan(stores(400), 48, ["temp", "size"], "sales", training=QUICK, **options)
    return design, stores(96, 1), 1


def series_case(**options):
    days = daily_sales(30, names=["north"]).drop(columns="store")
    return rsd.plan(days[:112], 48, [], "sales", "date", carryover=1, **options), days[112:], 1


def sites_case(**options):
    days = daily_sales(30)
    return rsd.plan_sites(days[:448], 48, start="2025-04-28", **SITES | options), days[448:], 4


def days_case(**options):
    world = rsd.PaperDays(3)
    design = rsd.plan_dynamic(world.log(60), 48, interval="interval", outcome="y", solver="greedy", **options)
    return design, world.log(96, seed=1).rename(columns={"y": "sales"}).drop(columns="arm"), 3


CASES = {
    "units": units_case,
    "unequal arms": lambda **options: units_case(treated_share=1 / 3, **options),
    "treatments": lambda **options: units_case(treatments=["A", "B"], **options),
    "series": series_case,
    "sites": sites_case,
    "launch": lambda **options: sites_case(switch=False, treat=1, **options),
    "halves": lambda **options: sites_case(switch=False, **options),
    "whole days": lambda **options: days_case(covariates=["x1"], carryover="any", **options),
    "within days": lambda **options: days_case(arm="arm", carryover="covariates", **options),
}


def estimate(case, size, effect=0.0, **options):
    design, units, width = case
    units = units[: size * width]
    arms = design.allocate(units, 1)
    return design.estimate(units, arms, units.sales + effect * (arms == design.engine.label([1])[0]), **options)


def first(fit):
    return next(iter(fit.effects().values()))


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param](looks=4)


@pytest.fixture(scope="module")
def units():
    return units_case(looks=4)


def test_every_kind_stops_for_a_large_effect_either_way(case):
    gain, loss = estimate(case, 24, 100), estimate(case, 24, -100)
    assert gain.stop and gain.decision.startswith("Stop for benefit") and first(gain).ci[0] > 0
    assert loss.stop and loss.decision.startswith("Stop for harm") and first(loss).p_value < 0.05
    assert "unfinished" not in str(gain.warnings) and gain.decision in " ".join(repr(gain).split())
    assert gain.to_dict()["stop"] is True


def test_a_look_is_the_plain_analysis_at_the_stricter_level(case):
    design, *rest = case
    plain = type(design)(design.engine, habits=design.habits)
    fit = first(estimate(case, 36))
    level = 1 - design.boundaries().p_value[3]
    expected = first(estimate((plain, *rest), 36, level=level))
    assert fit.look.uncorrected == expected.ate and fit.p_value >= expected.p_value
    if "treatments" in design.describe():
        assert fit.ci[0] < expected.ci[0] and fit.look.boundary > design.boundaries().z[3]
    else:
        assert fit.ci == pytest.approx(expected.ci)
    if len(getattr(fit, "sites", ())):
        assert fit.by_site.low.tolist() == pytest.approx(expected.by_site.low.tolist())
        assert (fit.by_site.p_value >= expected.by_site.p_value).all()


def test_an_analysis_between_looks_says_so_and_never_stops(case):
    fit = estimate(case, 29, 100)
    assert fit.stop is False and "not a look" in fit.decision and " 36" in fit.decision
    assert first(fit).look.number is None and first(fit).look.boundary > 4


def test_the_end_always_stops(case):
    assert estimate(case, 48).stop and first(estimate(case, 48)).look.number == 4


def test_a_design_without_looks_has_no_decision(design):
    fit = estimate((design, stores(30, 1), 1), 30)
    assert fit.stop is fit.decision is None and "stop" not in fit.to_dict() and "looks" not in design.describe()
    with pytest.raises(rsd.InputError, match="has no looks"):
        estimate((design, stores(30, 1), 1), 30, look="now")


@pytest.mark.parametrize(("name", "date"), [("series", "2025-06-02"), ("sites", "2025-06-02")])
def test_the_next_look_is_named_by_its_date(name, date):
    assert f"period 36 ({date})" in estimate(CASES[name](looks=4), 25).decision


def test_lower_may_be_better():
    case = units_case(looks=4, better="lower")
    assert estimate(case, 24, -9).decision.startswith("Stop for benefit: the treatment lowers sales")
    assert estimate(case, 24, 9).decision.startswith("Stop for harm: the treatment raises sales")


def effect_for(case, size, z):
    plain = estimate(case, size)
    return z * plain.se - plain.look.uncorrected


def test_little_hope_is_advice_and_depends_on_the_direction(units):
    hopeless, hopeful = (estimate(units, 36, effect_for(units, 36, z)) for z in (0.5, 1.5))
    assert hopeless.stop and hopeless.decision.startswith("Little hope") and "until unit 48" in hopeless.decision
    assert not hopeful.stop and hopeful.ate == hopeful.look.uncorrected


def test_one_hopeless_treatment_neither_stops_the_rest_nor_is_corrected():
    design, table, _ = CASES["treatments"](looks=4)
    table, arms = table[:36], design.allocate(table[:36], 1)
    plain = design.estimate(table, arms, table.sales)
    shifts = {name: z * plain[name].se - plain[name].look.uncorrected for name, z in {"A": 2, "B": -1}.items()}
    fit = design.estimate(table, arms, table.sales + [shifts.get(arm, 0) for arm in arms])
    assert fit["B"].look.verdict == "little hope" and not fit.stop and fit["B"].ate == fit["B"].look.uncorrected


def test_an_early_stop_is_corrected_towards_zero(units):
    fit = estimate(units, 24, effect_for(units, 24, 3.6))
    assert fit.look.verdict == "benefit" and 0.1 < (fit.look.uncorrected - fit.ate) / fit.se < 0.4


def test_the_correction_at_the_end_favours_neither_side(units):
    gain, loss = (estimate(units, 48, effect_for(units, 48, z)) for z in (1, -1))
    assert gain.ate == pytest.approx(-loss.ate, rel=0.01) and gain.ate < gain.look.uncorrected


def test_late_early_and_skipped_looks_spend_by_their_own_sizes(units):
    def boundary(size, **options):
        return estimate(units, size, **options).look.boundary

    assert boundary(36, looked_at=[]) == pytest.approx(2.340, abs=1e-3)  # all that three quarters may spend
    assert boundary(36) == pytest.approx(2.359, abs=1e-3)
    assert boundary(27, looked_at=[12]) < boundary(24) < boundary(21, look="now")
    assert boundary(40, look="last") < 2.02
    assert "cut short" in str(estimate(units, 40, look="last").warnings)


def test_lost_outcomes_do_not_move_a_look_and_awaited_ones_do_not_make_one(units):
    design, table, _ = units
    table, arms = table[:48], design.allocate(table[:48], 1)
    lost = design.estimate(table, arms, table.sales.mask(table.index.isin([3, 47])), missing="drop")
    awaited = design.estimate(table, arms, table.sales.mask(table.index >= 24), missing="drop")
    assert (lost.look.number, awaited.look.number) == (4, 2)


@pytest.mark.parametrize("kind", ["yes/no", "ratio"])
def test_other_kinds_of_outcome_stop_too(units, kind):
    design, table, _ = units
    table, arms = table[:36], design.allocate(table[:36], 1)
    if kind == "ratio":
        fit = design.estimate(
            table, arms, (table.sales + 9 * (arms > 0)) * (1 + table["size"]), denominator=1 + table["size"]
        )
    else:
        fit = design.estimate(table, arms, (arms > 0) ^ (table.index % 18 == 0))
    assert fit.scale == kind and fit.look.verdict == "benefit" and fit.ci[0] < fit.ate < fit.ci[1]


def test_a_launch_total_follows_the_corrected_estimate():
    case = CASES["launch"](looks=4)
    fit = estimate(case, 24, effect_for(case, 24, 4.6))
    assert fit.ate < fit.look.uncorrected and fit.total == pytest.approx(24 * fit.ate)
    assert fit.total_ci == pytest.approx((24 * fit.ci[0], 24 * fit.ci[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"looks": [3, 24]}, "unit 3 is too early.*needs 7 units"),
        ({"looks": 24}, "at most 6 even looks"),
        ({"looks": [24, 12]}, "rising"),
        ({"looks": []}, "rising"),
        ({"looks": [24, 49]}, "from 1 to 48"),
        ({"looks": [0.25, 0.5]}, "whole number"),
        ({"looks": True}, "whole number"),
        ({"looks": "weekly"}, "whole number"),
        ({"looks": 4, "spending": "linear"}, "spending must be one of"),
        ({"looks": 4, "better": "up"}, "better must be one of"),
        ({"looks": 4, "better": {"sale": "lower"}}, "not the main outcome"),
        ({"spending": "pocock"}, "Add looks"),
    ],
)
def test_bad_looks_are_refused_when_planning(options, message):
    with pytest.raises(rsd.InputError, match=message):
        units_case(solver="greedy", **options)


@pytest.mark.parametrize("name", ["series", "sites", "whole days", "within days"])
def test_each_kind_refuses_a_look_that_is_too_early(name):
    with pytest.raises(rsd.InputError, match="too early"):
        CASES[name](looks=[5])


def test_aiming_at_looks_balances_the_first_one_better():
    history, rng = rsd.SETUP_1.history(), np.random.default_rng(0)
    x, coins = rsd.SETUP_1.draw(rng, (400, 40)), rng.random((400, 40))
    errors = []
    for looks in (None, 4):
        engine = rsd.plan(history, 40, looks=looks, training=QUICK).engine
        first_ten = Runs(x[:, :10], engine.allocate_runs(x, coins)[:, :10], rsd.SETUP_1.baseline(x[:, :10]))
        errors.append((engine.estimate_runs(first_ten, "ols", 0.95)[0] ** 2).mean())
    assert errors[1] < 0.8 * errors[0]


def test_compare_gives_the_expected_length_of_the_theory():
    options = {"designs": ["greedy"], "replications": 2000, "progress": False}
    world = rsd.World(rsd.SETUP_1.draw, lambda x: x[..., 0])
    fixed = rsd.compare(world, 200, **options).iloc[-1]
    table = rsd.compare(world, 200, looks=4, effect=1.5 * fixed.detectable, **options)
    row = table.iloc[-1]
    assert row.expected_n / 200 == pytest.approx(0.65, abs=0.03) and row.coverage > 0.95
    assert row.expected_n_no_effect / 200 == pytest.approx(0.645, abs=0.03)
    assert "expected_n" not in fixed and "on average" in table.recommendation


@pytest.mark.parametrize("options", [{}, {"switch": False, "treat": 1}])
def test_compare_takes_looks_at_sites_and_from_a_planned_design(options):
    design, _, _ = sites_case(looks=[24, 36], **options)
    table = rsd.compare(daily_sales(30), design, effect=-40, replications=10).query("design == 'planned'")
    assert table.expected_n.tolist() == [24, 24] and (table.power == 1).all()
    assert options or (table.units_needed == 12).all()  # half of that is the earliest look


def test_compare_takes_looks_for_days():
    table = rsd.compare(rsd.PaperDays(3), 32, looks=2, designs=["greedy"], effect=100, replications=10)
    assert isinstance(table, pd.DataFrame) and table.expected_n.iloc[-1] == 16
