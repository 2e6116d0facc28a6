"""A long series places a new unit without reading the earlier ones, and still has one unit for each period."""

import numpy as np
import pandas as pd
import pytest

import rsd_nb as rsd
from rsd_nb.live import roster

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


def hours(start, count):
    x = np.random.default_rng(0).normal(size=count)
    return pd.DataFrame({"time": pd.date_range(start, periods=count, freq="h"), "x": x})


@pytest.fixture(params=["series", "days"])
def design(request):
    history = hours("2024-01-01", 24 * 40)
    if request.param == "series":
        return rsd.plan(history, 336, ["x"], time="time", carryover=0)
    return rsd.plan_dynamic(history, 14, covariates=["x"], time="time")


def test_a_later_period_reads_no_earlier_row(design, tmp_path, monkeypatch):
    units, trial = hours("2025-01-06", 260), rsd.Experiment.create(tmp_path / "a.rsd", design, seed=1)
    trial.assign_many(units[:150])
    trial.assign_many(units[150:245])
    with monkeypatch.context() as patch:
        patch.delattr(roster, "assignments")
        trial.assign_many(units[245:250])
        for unit in units[250:].to_dict("records"):
            rsd.Experiment(trial.path).assign(str(unit["time"]), unit)
    assert trial.table().arm.tolist() == design.allocate(units, seed=1).tolist() and trial.audit() == 260
    for again in (0, 200, 247, 259):
        assert trial.assign_many(units[again : again + 1]).arm[0] == trial.table().arm[again]
    assert len(trial.table()) == 260


def test_periods_that_came_out_of_order_are_still_taken(tmp_path):
    design = rsd.plan(hours("2024-01-01", 500), 300, ["x"], time="time", carryover=0)
    units, trial = hours("2025-01-06", 280).to_dict("records"), rsd.Experiment.create(tmp_path / "a.rsd", design, 1)
    trial.assign_many(pd.DataFrame(units[10:230]))
    for row in (270, 2, 240):
        trial.assign(f"unit {row}", units[row])
    for row in (270, 2, 240, 100):
        with pytest.raises(rsd.InputError, match="already a unit"):
            trial.assign("another", units[row])
