"""Experiments across sites: schedules, estimates, untidy panels, files and commands."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsd_nb as rsd
from rsd_nb.live.cli import main
from rsd_nb.studies.panels import panel_job
from rsd_nb.worlds.panels import PANELS, long_table

HEAVY = PANELS["heavy tails and drift"]
quiet = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


def panel(sites=5, past=200, n=28, seed=0, world=HEAVY):
    table = long_table(world(np.random.default_rng(seed), sites, past + n))
    return table[: sites * past], table[sites * past :].reset_index(drop=True)


HISTORY, UNITS = panel()


def plan(history=HISTORY, n=28, **settings):
    return rsd.plan_sites(history, n, **{"carryover": 0} | settings)


@pytest.fixture(scope="module")
def design():
    return plan(sites=["s0", "s1", "s2", "s3"])


def test_the_schedule_is_what_every_way_of_assigning_gives(design, tmp_path):
    schedule, shuffled = design.schedule(seed=3), UNITS.sample(frac=1, random_state=0)
    assert list(schedule) == ["period", "site", "arm"] and (schedule.site == UNITS.site).all()
    assert (design.allocate(shuffled, 3) == schedule.arm[shuffled.index]).all()
    run, trial = design.start(3), rsd.Experiment.create(tmp_path / "t.rsd", design, 3)
    assert [run.assign(unit) for unit in UNITS.to_dict("records")] == schedule.arm.tolist()
    assert trial.schedule().equals(schedule) and rsd.load(trial.path).schedule(3).equals(schedule)
    assert (trial.assign_many(UNITS).arm == schedule.arm).all() and (trial.schedule().date == UNITS.date).all()


@pytest.mark.parametrize("settings", [{}, {"switch": False}, {"carryover": 2}, {"solver": "coin"}, {"solver": "split"}])
def test_each_site_period_has_an_even_chance_and_controls_have_none(settings):
    design = plan(sites=["s0", "s2", "s3"], **settings)
    arms = np.array([design.schedule(seed).arm for seed in range(400)]).reshape(400, 28, 5)
    assert (arms[..., [1, 4]] == -1).all() and np.abs(arms[..., [0, 2, 3]].mean(axis=0)).max() < 0.2
    assert (np.ptp(arms, axis=1) == 0).all() == (not design.describe()["switch"])


def test_a_planned_start_keeps_the_arms_when_the_first_day_is_lost():
    design = plan(start=UNITS.date[0])
    assert (design.allocate(UNITS[5:], 1) == design.schedule(1).arm[5:]).all()


@quiet
@given(effects=st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4), unit=st.sampled_from([1e-6, 1.0, 1e9]))
def test_any_effects_at_any_scale_add_exactly(design, effects, unit):
    arms, scaled = design.allocate(UNITS, 1), SCALED[unit]
    null = design.estimate(UNITS, arms, "outcome")
    fit = scaled.estimate(UNITS, arms, unit * (UNITS.outcome + np.tile([*effects, 0], 28) * (arms > 0)))
    assert fit.ate / unit == pytest.approx(null.ate + np.mean(effects), abs=1e-4)
    assert fit.se / unit == pytest.approx(null.se, rel=1e-3)
    assert (fit.by_site.ate / unit - null.by_site.ate).tolist() == pytest.approx(effects, abs=1e-4)


SCALED = {
    unit: plan(HISTORY.assign(outcome=unit * HISTORY.outcome), sites=["s0", "s1", "s2", "s3"])
    for unit in (1e-6, 1.0, 1e9)
}


@pytest.mark.parametrize("switch", [True, False])
def test_carryover_gives_the_lasting_effect(switch):
    design = plan(carryover=2, switch=switch)
    arms = design.allocate(UNITS, 1)
    treated = pd.Series(1.0 * (arms > 0)).groupby(UNITS.site)
    added = sum(size * treated.shift(lag, fill_value=0) for lag, size in enumerate([5, -2, 4]))
    null, fit = (design.estimate(UNITS, arms, UNITS.outcome + extra) for extra in (0, added))
    assert fit.ate - null.ate == pytest.approx(7) and "lasting" in fit.estimand


def unequal(rng, sites, periods):
    return HEAVY(rng, sites, periods) * np.geomspace(1, 100, sites)[:, None]


@quiet
@pytest.mark.parametrize(
    ("world", "taking_part", "settings", "most"),
    [
        (HEAVY, 6, {}, 0.2),
        (HEAVY, 1, {}, 0.5),
        (unequal, 6, {"lift": 0.1}, 0.6),
        (PANELS["independent"], 6, {}, 1.15),
        (PANELS["counts"], 6, {}, 1.0),
        (HEAVY, 6, {"switch": False, "lift": 0.05}, np.inf),
    ],
)
def test_error_and_coverage(world, taking_part, settings, most):
    seeds = range(6 if "switch" in settings else 48 if world is unequal else 16)  # one site holds most of that error
    rows = pd.concat(panel_job(world(np.random.default_rng(s), 6, 728), taking_part, s, **settings) for s in seeds)
    assert (rows.error**2).mean() < most * (rows.baseline**2).mean() and rows.covered.mean() > 0.91


def test_two_real_stations_take_opposite_arms_and_beat_alternation():
    y = rsd.station_days().pivot(index="station", columns="date", values="entries").to_numpy(float)
    rows = pd.concat(panel_job(y[pair : pair + 2], 2, pair) for pair in range(0, 20, 2))
    assert (rows.error**2).mean() < 0.15 * (rows.baseline**2).mean()


def test_a_curved_covariate_is_taken_out():
    rng = np.random.default_rng(0)
    table = long_table(rng.normal(size=(4, 728))).assign(temp=rng.normal(size=4 * 728))
    table["outcome"] += 4 * np.cos(2 * table.temp)
    errors = {}
    for covariates in ((), ("temp",)):
        design = plan(table[: 4 * 364], covariates=covariates)
        windows = [table[4 * start : 4 * (start + 28)] for start in range(364, 728, 28)]
        errors[covariates] = [
            design.estimate(u, design.allocate(u[["site", "date"]], 1), "outcome").se for u in windows
        ]
    assert np.mean(errors["temp",]) < 0.5 * np.mean(errors[()])


def test_the_robust_term_separates_sites_under_the_same_weather():
    rng = np.random.default_rng(0)
    table = long_table(rng.normal(size=(4, 300))).assign(temp=rng.normal(size=(300, 2)).repeat(2, axis=1).ravel())

    def agreement(**settings):
        design = plan(table, **settings)
        arms = np.array([design.schedule(seed).arm for seed in range(50)]).reshape(50, 28, 4)
        return (arms[..., [0, 2]] * arms[..., [1, 3]]).mean()

    assert agreement(covariates=["temp"], nu2=20) < -0.6 and agreement() > -0.3


def test_the_randomization_test_is_exact_over_the_pool():
    design = plan(n=8, history=panel(sites=3, world=PANELS["independent"])[0])
    units, engine = panel(sites=3, n=8)[1], design.engine
    count = design.describe()["schedules"]
    arms = [engine.arms((i + 0.5) / count).T.ravel() for i in range(count)]
    fits = [design.estimate(units, a, units.outcome + 3 * (a > 0), "randomization", level=0.5) for a in arms]
    assert 0.5 <= np.mean([fit.ci[0] <= 3 <= fit.ci[1] for fit in fits]) <= 0.5 + 4 / count
    huge = design.estimate(units, arms[0], units.outcome + 1e3 * (arms[0] > 0), "randomization", level=0.5)
    assert huge.p_value == pytest.approx(2 / count)


@pytest.mark.parametrize(
    ("settings", "flip", "message"),
    [({"solver": "alternation"}, 1, "too few"), ({"carryover": 1}, 1, "carryover"), ({}, -1, "not one of")],
)
def test_the_randomization_test_refuses_what_it_cannot_replay(settings, flip, message):
    design = plan(**settings)
    arms = design.allocate(UNITS, 1)
    arms[0] *= flip
    with pytest.raises(rsd.InputError, match=message):
        design.estimate(UNITS, arms, "outcome", "randomization")


def test_gaps_are_named_and_a_site_without_both_arms_is_left_out(design):
    arms = design.allocate(UNITS, 1)
    kept = ((UNITS.site != "s1") | (UNITS.index < 5)) & (UNITS.index != 7)
    with pytest.warns(rsd.RsdWarning) as caught:
        fit = design.estimate(UNITS[kept], arms[kept], "outcome")
    assert "site 's1' on 2024-07-20" in str(caught[0].message) and "'s1' lacks" in str(caught[1].message)
    assert fit.by_site.site.tolist() == ["s0", "s2", "s3"] and fit.ate == pytest.approx(fit.by_site.ate.mean())


def test_one_absurd_outcome_is_named_and_the_advice_removes_it(design):
    arms = design.allocate(UNITS, 1)
    clean, is_ordinary = design.estimate(UNITS, arms, "outcome"), UNITS.index != 51
    with pytest.warns(rsd.RsdWarning, match="site 's1' on 2024-07-29. They count in full.*missing='drop'"):
        fit = design.estimate(UNITS, arms, UNITS.outcome.where(is_ordinary, 1e5))
    assert fit.ci[0] < clean.ate < fit.ci[1]
    with pytest.warns(rsd.RsdWarning, match="left out"):
        fit = design.estimate(UNITS, arms, UNITS.outcome.where(is_ordinary), missing="drop")
    assert abs(fit.ate - clean.ate) < clean.se and fit.se < 1.5 * clean.se


def test_outcomes_in_other_units_get_a_warning_and_no_false_precision(design):
    arms = design.allocate(UNITS, 1)
    with pytest.warns(rsd.RsdWarning, match="same units"):
        fit = design.estimate(UNITS, arms, UNITS.outcome / 1e6 + 0.001 * (arms > 0))
    assert fit.ci[0] < 0.001 < fit.ci[1]


def test_new_and_closed_sites():
    history = HISTORY[
        ~((HISTORY.site == "s0") & (HISTORY.index < 985) | (HISTORY.site == "s1") & (HISTORY.index > 600))
    ]
    with pytest.warns(rsd.RsdWarning) as caught:
        design = plan(history)
    assert "'s1' has no outcome from 2024-07-05" in str(caught[0].message) and "'s0'" in str(caught[1].message)
    assert design.describe()["controls"] == ["s1"]
    assert design.estimate(UNITS, design.allocate(UNITS, 1), "outcome").se < 2


@quiet
@pytest.mark.parametrize("freq", ["B", "W", "MS", "h", None])
@pytest.mark.parametrize("past", [8, 60])
@pytest.mark.parametrize("switch", [True, False])
def test_any_regular_time_and_a_short_history(freq, past, switch, tmp_path):
    past += 2 * (freq == "B")  # two weeks show the weekend
    times = pd.date_range("2020-01-06", periods=past + 12, freq=freq) if freq else pd.Index(range(past + 12))
    table = pd.concat(panel(3, past, 12)).assign(date=times.repeat(3), site=[7, 8, 9] * len(times))
    design, units = plan(table[: 3 * past], 12, switch=switch), table[3 * past :]
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    arms = trial.assign_many(units).arm.to_numpy()
    trial.record_many(units.assign(outcome=units.outcome + 100 * (arms > 0)))
    assert trial.schedule()[["site", "date"]].to_numpy().tolist() == units[["site", "date"]].to_numpy().tolist()
    assert trial.status()["finished"] and trial.audit() == 36 and trial.analyze().ate == pytest.approx(100, abs=15)


@quiet
@pytest.mark.parametrize("values", [lambda y: 0 * y, lambda y: y.where(HISTORY.site != "s2", 5.0), np.sign])
def test_constant_histories_plan(values):
    design = plan(HISTORY.assign(outcome=values(HISTORY.outcome - 50)))
    assert np.isfinite(design.estimate(UNITS, design.allocate(UNITS, 1), "outcome").ci).all()


@pytest.mark.parametrize(
    ("history", "settings", "message"),
    [
        (pd.concat([HISTORY, HISTORY[6:7]]), {}, "site 's1' on 2024-01-02"),
        (HISTORY[HISTORY.site == "s0"], {}, "For one series"),
        (HISTORY[:35], {}, "7 periods"),
        (HISTORY.assign(site=HISTORY.site.where(HISTORY.index != 3)), {}, "missing in row 4"),
        (HISTORY.assign(date=HISTORY.date.where(HISTORY.index != 3, "2204-01-01")), {}, "site 's3' on 2204-01-01"),
        (HISTORY.assign(date=np.random.default_rng(0).random(1000)), {}, "not regular"),
        (HISTORY, {"sites": ["s9"]}, "'s9' is not in the history"),
        (HISTORY, {"sites": []}, "empty"),
        (HISTORY, {"n": 8, "carryover": 2}, "needs 12 periods"),
        (HISTORY, {"n": 1001, "switch": False}, "limit is 1000"),
        (HISTORY, {"switch": "no"}, "True or False"),
        (HISTORY, {"start": "soon"}, "in a form like 2024-01-01"),
        (HISTORY, {"outcome": "sales"}, "'sales' is missing"),
    ],
)
def test_a_bad_plan_names_its_cause(history, settings, message):
    with pytest.raises(rsd.InputError, match=message):
        plan(history, **settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u: u.assign(outcome=u.outcome.where(u.index != 6)), "missing for site 's1' on 2024-07-20"),
        (lambda u: u.assign(arm=1), r"\+1 for site 's4' on 2024-07-19"),
        (lambda u: u.assign(date=u.date.where(u.index != 6, "2024-09-01")), "site 's1' on 2024-09-01 has no place"),
        (lambda u: u[:5], "both arms"),
        (lambda u: u[:15], "too few periods"),
        (lambda u: u[:0], "no outcomes"),
    ],
)
def test_a_bad_experiment_names_its_cause(design, change, message):
    with pytest.raises(rsd.InputError, match=message):
        design.estimate(change(UNITS.assign(arm=design.allocate(UNITS, 1))), "arm", "outcome")


def test_a_fixed_split_must_come_after_its_past():
    history, units = panel(2, world=unequal)
    design = plan(history, switch=False)
    with pytest.raises(rsd.InputError, match="must come after"):
        design.estimate(history[:56], design.allocate(history[:56], 1), "outcome")
    for seed in (0, 3):  # one treats the small site, and one the large
        arms = design.allocate(units, seed)
        fit = design.estimate(units, arms, units.outcome * (1 + 0.5 * (arms > 0)))
        assert fit.ci[0] < 0.5 * units.outcome[arms > 0].mean() < fit.ci[1]  # a half of one site stands for itself


def test_a_half_of_unusual_size_is_pointed_out_and_allowed_for():
    history, units = panel(4, world=unequal)
    design, warned = plan(history, solver="split"), 0
    for seed in range(6):
        arms = design.allocate(units, seed)
        fit = design.estimate(units, arms, units.outcome * (1 + 0.5 * (arms > 0)))
        warned += "times the size" in str(fit.warnings)
        assert fit.ci[0] < 0.5 * units.outcome.mean() < fit.ci[1]
    assert warned


def test_a_site_period_gets_one_unit(design, tmp_path):
    trial = rsd.Experiment.create(tmp_path / "t.rsd", design, 1)
    arm = trial.assign("first", {"site": "S0", "date": "2024-07-19"})
    assert trial.assign("first", {"site": "s0", "date": pd.Timestamp("2024-07-19")}) == arm
    for date, message in [("2024-07-19", "already a unit"), ("2024-07-18", "no place")]:
        with pytest.raises(rsd.InputError, match=message):
            trial.assign("second", {"site": "s0", "date": date})
    assert trial.audit() == 1


def test_from_history_to_report(tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[status]

    monkeypatch.chdir(tmp_path)
    names = {"s0": "007", "s1": "<b>$x^$", "s2": "=1+1"}
    HISTORY.replace(names).rename(columns={"outcome": "sales"}).to_csv("history.csv", index=False)
    columns = "history.csv --units 28 --time date --outcome sales"
    assert "--site" in run(f"plan {columns} -o t.rsd", 1)
    assert "--sites does not apply without --site" in run(f"plan {columns} --sites a -o t.rsd", 1)
    assert "--randomness does not apply with --site" in run(f"plan {columns} --site site --randomness 1 -o t.rsd", 1)
    run(f"plan {columns} --site site --sites 007,<b>$x^$,s3 --carryover 0 --start 2024-07-19 --seed 2 -o t.rsd")
    schedule = pd.read_csv(io.StringIO(run("schedule t.rsd")))
    assert schedule.site[:3].tolist() == ["007", "<b>$x^$", "'=1+1"] and schedule.date[0] == "2024-07-19"
    assert json.loads(run("schedule t.rsd --json"))[0]["date"] == "2024-07-19"

    results = UNITS.replace(names).assign(sales=UNITS.outcome + 9 * (schedule.arm > 0)).drop(columns="outcome")
    results.drop(index=12).to_csv("results.csv", index=False)
    run("assign t.rsd --from results.csv")
    run("record t.rsd --from results.csv")
    fit = json.loads(run("analyze t.rsd --json --report r.html"))
    assert fit["finished"] and fit["ci"][0] < 9 < fit["ci"][1] and len(fit["sites"]) == 3
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("<img") == 3 and "<b>" not in page and "Sites do not affect one another" in page
    assert "all 139 arms" in run("audit t.rsd")
    assert re.search("periods needed +or sites", run(f"compare {columns} --site site --replications 10 --no-switch"))


def test_other_designs_have_no_schedule(tmp_path):
    trial = rsd.Experiment.create(tmp_path / "t.rsd", rsd.plan(rsd.bike_days(), 28, ["temp"], solver="coin"))
    with pytest.raises(rsd.InputError, match="Only a site design"):
        trial.schedule()


@quiet
def test_compare_rehearses_on_later_windows_alone():
    history = panel(past=300)[0]
    settings = {"site": "site", "time": "date", "outcome": "outcome", "replications": 100, "effect": 0.5}
    table = rsd.compare(history, 28, **settings).set_index(["design", "estimator"])
    assert {"coin", "alternation", "split", "dp"} <= set(table.index.levels[0])
    assert table.mse.idxmin() == ("dp", "shrinkage")
    best = table.loc["dp", "shrinkage"]
    assert best.sites_needed == np.ceil(5 * best.units_needed / 28) and table.units_needed["split"].isna().all()

    early_noise = history.outcome + 1e3 * np.random.default_rng(0).normal(size=1500) * (history.index < 750)
    again = rsd.compare(history.assign(outcome=early_noise), 28, designs=["alternation"], **settings)
    assert again.mse[2] == pytest.approx(table.mse["alternation", "ols"])


@quiet
def test_a_shift_at_all_sites_is_not_taken_for_the_effect_of_those_that_do_not_switch():
    history, units = panel(sites=10, world=PANELS["independent"])
    design = plan(history, switch=False)
    arms = design.allocate(units, 1)
    shifted, sound = (design.estimate(units, arms, units.outcome + shift) for shift in (5, 0))
    assert shifted.ate == pytest.approx(sound.ate, abs=sound.se / 5) and shifted.ci[0] < 0 < shifted.ci[1]
    assert not sound.warnings
