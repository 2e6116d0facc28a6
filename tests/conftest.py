import io
import json
import shlex
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from samples import own_basis

import rsd_nb as rsd
from rsd_nb.live.cli import main
from rsd_nb.storage.database import transaction
from rsd_nb.storage.documents import read_file
from rsd_nb.storage.events import events

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

QUICK = rsd.Training(rollouts=100, epochs=5)
QUICK_DAYS = rsd.DayTraining(rollouts=32, epochs=1, days=3)
COMMAND = [sys.executable, "-m", "rsd_nb"]


def stores(size, seed=0):
    """A table with a number, a skewed number, a truth value, a category and an outcome."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"temp": rng.normal(size=size), "size": rng.lognormal(size=size)})
    table = table.assign(open=rng.random(size) < 0.5, area=rng.choice(["north", "south", "west"], size))
    return table.assign(sales=10 + 2 * table.temp**2 + (table.area == "west") + rng.normal(size=size))


def daily_sales(weeks, start="2025-01-06", names=("north", "south", "east", "west"), seed=0):
    """Stores of different sizes that share a weekly rhythm and their shocks."""
    rng, dates = np.random.default_rng(seed), pd.date_range(start, periods=7 * weeks)
    shared = 8 * (dates.day_of_week.to_numpy() >= 5) + rng.normal(0, 6, len(dates))
    sales = 100 + 20 * np.arange(len(names)) + shared[:, None] + rng.normal(0, 2, (len(dates), len(names)))
    return pd.DataFrame(
        {"store": list(names) * len(dates), "date": dates.repeat(len(names)), "sales": sales.ravel().round()}
    )


def run_command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


@pytest.fixture(scope="session")
def history():
    return stores(400)


@pytest.fixture(scope="session")
def units():
    return stores(30, seed=1)


@pytest.fixture(scope="session")
def design(history):
    return rsd.plan(history, 30, outcome="sales", training=QUICK)


@pytest.fixture
def trial(design, tmp_path):
    return rsd.Experiment.create(tmp_path / "trial.rsd", design, seed=1)


@pytest.fixture(scope="session")
def log():
    return rsd.PaperDays(3).log(60).rename(columns={"interval": "hour"})


@pytest.fixture
def cli(capsys, history, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history.to_csv("history.csv", index=False)

    def call(line, status=0):
        """What it prints, or its error. Its warnings are left in `call.warnings`."""
        returned, output = main(shlex.split(line)), capsys.readouterr()
        assert returned == status, output.err
        call.warnings = output.err
        return output.err if status else output.out

    return call


def edit(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def saved_file(path):
    with transaction(path) as db:
        return read_file(db)


def saved_records(path):
    with transaction(path) as db:
        return [read_file(db), *events(db)]


def records_in(value):
    if isinstance(value, dict):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from records_in(item)


def archive(version):
    return zipfile.ZipFile(Path(__file__).parent / f"format_{version}" / "samples.zip")


def sample_names(version):
    with archive(version) as samples:
        return [name.removesuffix(".rsd") for name in samples.namelist() if name.endswith(".rsd")]


class Sample:
    """A fresh copy of a file written by `samples.py`, with its units and its pinned results."""

    def __init__(self, version, name, folder):
        with archive(version) as samples:
            self.path = Path(samples.extract(f"{name}.rsd", folder))
            self.units = pd.read_csv(io.BytesIO(samples.read(f"{name}.csv")))
            self.expected = json.loads(samples.read(f"{name}.json"))

    def open(self):
        return rsd.Experiment(self.path, basis=own_basis)
