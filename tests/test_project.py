"""The study runner, the public names and the checks that guard the notebooks."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import QUICK
from distributed import LocalCluster

import rsd_nb as rsd
from rsd_nb.core.inputs import check_seed
from rsd_nb.studies import runner
from rsd_nb.studies.jobs import unit_job

ROOT = Path(__file__).parents[1]


def test_dask_and_joblib_equal_the_serial_results():
    shared = {"world": "setup 1", "replications": 30, "solver": "dp", "training": QUICK}
    jobs = [shared | {"n": n} for n in (10, 11, 12, 13)]
    serial = pd.concat(runner.run_jobs(unit_job, jobs, workers=1))
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert pd.concat(runner.run_jobs(unit_job, jobs, dask=cluster.scheduler_address)).equals(serial)
        assert cluster.scheduler.n_tasks > 0
    assert pd.concat(runner.run_jobs(unit_job, jobs, workers=2)).equals(serial)


def test_new_code_invalidates_the_cache(tmp_path, monkeypatch):
    def draw():
        return runner.run_jobs(check_seed, [{"seed": None}], cache=str(tmp_path))

    first = draw()
    assert draw() == first
    monkeypatch.setattr(runner, "code_version", lambda: "next")
    assert draw() != first


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda root: (root / "nbs/internals/live/demo.ipynb").unlink(), "live/demo.py has no notebook"),
        (lambda root: (root / "rsd_nb/core/inputs.py").write_text("pass"), "inputs.py differs"),
        (lambda root: (root / "nbs/10_mse.ipynb").rename(root / "nbs/12_mse.ipynb"), "no earlier notebook"),
        (lambda root: (root / "nbs/10_mse.ipynb").rename(root / "nbs/beyond/00_mse.ipynb"), "no earlier notebook"),
        (lambda root: shutil.rmtree(root / "nbs"), "no numbered notebook"),
    ],
)
def test_the_export_check_can_fail(tmp_path, harm, message):
    for folder in ("nbs", "rsd_nb"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    shutil.copy(ROOT / "settings.ini", tmp_path)
    harm(tmp_path)
    result = subprocess.run(
        [sys.executable, ROOT / "tools/check_export.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 1 and message in result.stderr


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "nbs/guides/reference.ipynb").read_text("utf-8")
    assert all(getattr(rsd, name) is not None for name in rsd.__all__)
    assert set(re.findall(r"<!-- api: (\w+) -->", reference)) == set(rsd.__all__) - {"SETUP_1", "SETUP_2"}


def test_links_between_notebooks_lead_somewhere():
    links = [
        path.parent / target
        for path in ROOT.glob("nbs/**/*.ipynb")
        if ".ipynb_checkpoints" not in path.parts
        for cell in json.loads(path.read_text("utf-8"))["cells"]
        for target in re.findall(r"\]\(([^)#]+\.ipynb)", "".join(cell["source"]))
    ]
    assert len(links) > 50 and [link for link in links if not link.is_file()] == []


def code_cells(pattern):
    for path in ROOT.glob(pattern):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        yield from (
            cell | {"path": path, "source": "".join(cell["source"])} for cell in cells if cell["cell_type"] == "code"
        )


def test_no_saved_output_names_a_path_of_the_machine_that_made_it():
    machine_path = re.compile(r"ipykernel_\d|site-packages|/(tmp|home|root|Users)/")
    cells = [cell for cell in code_cells("nbs/**/*.ipynb") if ".ipynb_checkpoints" not in cell["path"].parts]
    printed = [(cell["path"].name, "".join(output.get("text", ""))) for cell in cells for output in cell["outputs"]]
    assert len(printed) > 100 and [name for name, text in printed if machine_path.search(text)] == []


def test_every_committed_figure_has_a_cell_that_makes_it_and_shows_it():
    cells = [cell for cell in code_cells("nbs/**/[0-9]*.ipynb") if "save_figure(" in cell["source"]]
    made = [name for cell in cells for name in re.findall(r'save_figure\("(\w+)"\)', cell["source"])]
    committed = {
        path.name
        for path in ROOT.glob("nbs/**/*")
        if path.is_file() and path.suffix != ".ipynb" and not is_scratch(path)
    }
    assert len(made) >= 8 and sorted(committed) == sorted(f"{name}.png" for name in made)
    assert all(any("image/png" in output.get("data", {}) for output in cell["outputs"]) for cell in cells)


def is_scratch(path):
    return any(part.startswith(".") or part == "__pycache__" for part in path.relative_to(ROOT).parts)


def test_every_study_has_a_cell_that_runs_it_and_every_experiment_has_its_results():
    cells = list(code_cells("nbs/**/9*.ipynb"))
    studies = re.findall(
        r"^def ([a-z]\w+_study)\(", (ROOT / "rsd_nb/studies/paper.py").read_text("utf-8"), re.MULTILINE
    )
    assert (
        len(studies) > 3 and [name for name in studies if not any(f"{name}(" in cell["source"] for cell in cells)] == []
    )
    assert {cell["path"] for cell in cells if cell["outputs"]} == {cell["path"] for cell in cells}
