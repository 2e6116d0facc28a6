import numpy as np
import pandas as pd
import pytest
from conftest import QUICK_DAYS

import rsd_nb as rsd
from rsd_nb.designs.days.planning import DAY_SOLVERS
from rsd_nb.dynamic.policies import PaperActors
from rsd_nb.studies.jobs import learning_job

pytestmark = pytest.mark.filterwarnings("ignore:Training did not improve")
WORLD = rsd.PaperDays(3)


def plan(log, n_days=20, **settings):
    return rsd.plan_dynamic(log, n_days, **{"arm": "arm", "outcome": "y", "solver": "greedy"} | settings)


def live(design, assign, observe=lambda position, y: None):
    rng, rows = np.random.default_rng(0), []
    for day in range(design.n_days):
        x = WORLD.first(rng, 1)
        for t in range(3):
            unit = dict(zip(WORLD.names, x[0], strict=True))
            arm = assign(len(rows), unit)
            y, x = WORLD.step(x, np.array([arm]), t, rng)
            observe(len(rows), y[0])
            rows.append({"day": day + 1, "hour": t + 1, **unit, "arm": arm, "y": y[0]})
    return pd.DataFrame(rows)


@pytest.mark.parametrize("solver", DAY_SOLVERS)
def test_memory_and_file_give_the_same_experiment(log, solver, tmp_path):
    training = rsd.DayTraining.paper(rollouts=8, epochs=1, width=8, days=3) if solver == "paper" else QUICK_DAYS
    design = plan(log, solver=solver, training=training)
    run, trial = design.start(seed=1), rsd.Experiment.create(tmp_path / "trial.rsd", design, seed=1)
    record = live(design, lambda _, unit: run.assign(unit), lambda _, y: run.observe(y))
    pd.testing.assert_frame_equal(live(design, trial.assign, trial.record), record)
    fit = design.estimate(record, "arm", "y")
    assert trial.analyze() == fit and abs(fit.ate - WORLD.ate) < 4 * fit.se < 4
    trial.record(0, 1e6, correct=True)  # a late correction must not upset the replay
    assert trial.audit() == 60
    rsd.write_report(trial, tmp_path / "report.html")
    assert "Days are independent" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_supplied_transition_gives_the_exact_effect_without_noise(log):
    def step(x, arms, t, rng):
        return 0.5 * x + arms[:, None] + rng.normal(size=x.shape)

    design, rng = plan(log, transition=step), np.random.default_rng(0)
    arms, states = np.resize([1, -1, -1, 1, 1], (20, 3)), [rng.normal(size=(20, 3))]
    for t in range(2):
        states.append(step(states[-1], arms[:, t], t, rng))
    units = pd.DataFrame(np.stack(states, axis=1).reshape(60, 3), columns=WORLD.names)
    # The arms move x1 apart by 0, 2 and 3, and add 2 directly.
    assert design.estimate(units, arms.ravel(), units.x1 + arms.ravel(), "ols").ate == pytest.approx(2 + 5 / 3)
    with pytest.raises(rsd.InputError, match="transition at interval 0"):
        plan(log, transition=lambda x, arms, t, rng: x[:, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.sample(frac=1, random_state=0), "sorted"),
        (lambda log: pd.concat([log, log[4:5]]), "repeated rows.*day 2, interval 2"),
        (lambda log: pd.concat([log, log[:2].assign(day=99)]), "day 99, interval 3"),
    ],
)
def test_a_repaired_log_gives_the_same_design(log, change, message):
    with pytest.warns(rsd.RsdWarning) as caught:
        repaired = plan(change(log))
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    assert np.array_equal(repaired.allocate(log[:60], seed=0), plan(log).allocate(log[:60], seed=0))


@pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda log: pd.concat([log, log[4:5].assign(x1=9)]), {}, "Day 2, interval 2 has two different rows"),
        (lambda log: log.assign(hour=log.hour.mask(log.index == 0, 7)), {}, "day 1, interval 1"),
        (lambda log: log[:24], {}, "Only 8 of 8 days"),
        (lambda log: log.assign(arm=2), {}, "arms in 'arm'"),
        (lambda log: log, {"n_days": 8}, "need 10 days"),
        (lambda log: log, {"interval": "slot"}, "'slot' is missing"),
    ],
)
def test_bad_logs_name_the_cause(log, change, settings, message):
    with pytest.raises(rsd.InputError, match=message):
        plan(change(log), **settings)


def test_estimates_need_whole_days_in_order(log):
    design, record = plan(log), log[:60]
    with pytest.raises(rsd.InputError, match="Row 5 is day 2, interval 3"):
        design.estimate(record.drop(index=4), "arm", "y")
    with pytest.raises(rsd.InputError, match="Day 20 stops after interval 2"):
        design.estimate(record[:59], "arm", "y")
    with pytest.warns(rsd.RsdWarning):
        fit = design.estimate(record[:59], "arm", "y", missing="drop")
        assert fit.ate == design.estimate(record[:57], "arm", "y").ate
    with pytest.raises(rsd.InputError, match="Day 1, interval 1 is next"):
        design.start().assign(record.iloc[1])


@pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
def test_a_real_log_of_24_hours_with_a_category():
    hours = rsd.bike_hours().replace({"weather": {"heavy rain/snow": "light rain/snow"}})
    design = rsd.plan_dynamic(
        hours, 28, covariates=["temp", "weather", "workingday"], outcome="bikers", training=QUICK_DAYS
    )
    record = hours.groupby("day").filter(lambda day: len(day) == 24)[2400 : 2400 + 28 * 24]
    arms = design.allocate(record, seed=0)
    fit = design.estimate(record, arms, record.bikers + 50 * (arms > 0))
    assert abs(fit.ate - 50) < 4 * fit.se < 50


def test_compare_on_a_log(log):
    table = rsd.compare(log, 24, outcome="y", interval="hour", arm="arm", designs=["daily"], replications=40)
    assert table.design.tolist() == ["coin", "coin", "daily", "daily"] and (table.coverage > 0.8).all()


def test_the_papers_solver_runs_the_papers_algorithm_at_any_budget(log):
    def rule(training):
        return plan(log, solver="paper", training=training).engine.allocator.rule

    budget = {"rollouts": 8, "epochs": 2, "days": 2}
    given, own = rule(rsd.DayTraining(**budget)), rule(rsd.DayTraining.paper(**budget))
    assert type(given) is PaperActors and given.actors[1][2].shape == (257, 256)
    assert all(map(np.array_equal, given.actors[1], own.actors[1]))


def test_an_untrained_actor_is_the_greedy_rule_on_the_papers_bound(log):
    untrained = rsd.DayTraining.paper(rollouts=8, epochs=1, width=8, days=1, learning_rate=0)
    designs = [plan(log, solver="paper", training=untrained), plan(log, solver="paper-greedy")]
    for seed in range(3):
        assert np.array_equal(*(design.allocate(log[60:120], seed) for design in designs))


def test_the_papers_actors_learn_and_favour_neither_arm():
    training = rsd.DayTraining.paper(rollouts=256, epochs=12, width=32)
    rows = learning_job(intervals=3, n=21, replications=1500, draw=3, training=training)
    greedy, trained = (rows[(rows.design == "paper") & (rows.trained == days)] for days in (0, 21))
    gain = greedy.bound - trained.bound
    assert gain.mean() > 3 * gain.sem() and trained.known.mean() < rows[rows.design == "daily"].known.mean()
    assert trained.filter(like="day ").mean().between(0.4, 0.6).all()
