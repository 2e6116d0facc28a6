"""The same answers on every processor and every NumPy, without touching the host program's warnings."""

import os
import platform
import re
import subprocess
import sys
import threading
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import Sample
from test_samples import finishes_as_pinned

import rsd_nb as rsd
from rsd_nb.core.coins import Dice
from rsd_nb.core.inputs import diverted_warnings, warn
from rsd_nb.tables import text

PLANS = """
import numpy as np, rsd_nb as rsd, warnings
from rsd_nb.worlds.panels import PANELS, long_table
warnings.simplefilter("ignore")
rng, stations = np.random.default_rng(0), rsd.station_days().set_axis(["site", "date", "outcome"], axis=1)
histories = [stations[stations.date < "2014"], long_table(PANELS["counts"](rng, 5, 40))]
histories += [long_table(np.tile(rng.normal(size=90), (6, 1))), long_table(1.0 * (rng.random((6, 90)) < 0.1))]
for history in histories:
    for settings in ({"carryover": 0}, {"carryover": 1}, {"switch": False}):
        design = rsd.plan_sites(history, 14, **settings)
        print(design.describe()["schedules"], [design.schedule(seed).arm.tolist() for seed in range(3)])
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are kernels for x86")
def test_a_site_plan_is_the_same_on_every_processor():
    def planned_on(core):
        environment = os.environ | {"OPENBLAS_CORETYPE": core}
        return subprocess.run([sys.executable, "-c", PLANS], env=environment, capture_output=True, check=True).stdout

    first, *others = map(planned_on, ["Haswell", "Sandybridge", "Nehalem"])
    assert first.count(b"\n") == 12 and others == [first, first]


@pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")
@pytest.mark.parametrize(
    "name", ["units-sized", "units-arms-events", "units-even-share", "units-schedule", "days-dp-rank", "sites-coin"]
)
def test_a_saved_experiment_calls_no_method_of_a_generator(name, tmp_path, monkeypatch):
    def default_rng(seed=None):
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("rsd_nb")
        return object() if is_ours else original(seed)

    original = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", default_rng)
    assert finishes_as_pinned(Sample(2, name, tmp_path))


def test_the_dice_keep_their_values():
    dice = Dice(5)
    assert dice.permutation(7).tolist() == [1, 4, 2, 3, 6, 5, 0]
    assert dice.choices([0, 1, 2, 3], 5).tolist() == [3, 0, 1, 1, 2]
    assert dice.uniform(1).tolist() == [0.045275193902445166] and dice.seeds(1) == [224855252851008173]


def test_no_module_touches_the_warning_filters():
    sources = Path(rsd.__file__).parent.rglob("*.py")
    pattern = re.compile("catch_warnings|simplefilter|filterwarnings|resetwarnings")
    assert [path.name for path in sources if pattern.search(path.read_text("utf-8"))] == []


def test_diverting_warnings_leaves_other_threads_alone():
    diverted = []
    with pytest.warns(rsd.RsdWarning) as issued, diverted_warnings(diverted.append):
        warn("mine")
        other = threading.Thread(target=warn, args=["another thread's"])
        other.start()
        other.join()
    assert diverted == ["mine"] and [str(each.message) for each in issued] == ["another thread's"]


def test_the_readers_give_the_libraries_no_cause_to_warn(tmp_path, monkeypatch):
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=3), "sales": [1.5, 2, 3]})
    table.to_excel(tmp_path / "styled.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "styled.xlsx") as styled, zipfile.ZipFile(tmp_path / "bare.xlsx", "w") as bare:
        for name in styled.namelist():
            bare.writestr(name, re.sub(rb"<cellStyles.*</cellStyles>", b"", styled.read(name)))
    count = 2 * text.SAMPLE_ROWS
    (tmp_path / "late.csv").write_text("a,b\n" + "1,2\n" * count + "x,3\n")
    (tmp_path / "wide.csv").write_text("a,b,c\n1,2,3,4\n" + "1,2,3\n" * 9)
    monkeypatch.setattr(text, "_CELLS_AT_ONCE", 200)
    with warnings.catch_warnings(action="error"), diverted_warnings():
        assert rsd.read_table(tmp_path / "bare.xlsx").to_dict("list") == table.to_dict("list")
        late = rsd.read_table(tmp_path / "late.csv")
        assert len(late) == count + 1 and late.b.sum() == 2 * count + 3
        with pytest.raises(rsd.InputError, match="more fields"):
            rsd.read_table(tmp_path / "wide.csv")
