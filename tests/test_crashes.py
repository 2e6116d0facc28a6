"""Races, kills and a full disk, with real processes."""

import resource
import subprocess
import sys
import time

import numpy as np
import pytest
from conftest import COMMAND, run_command, stores

import rsd_nb as rsd

WORKER = """
import sys, rsd_nb as rsd
trial = rsd.Experiment(sys.argv[1])
for i in range(int(sys.argv[2]), int(sys.argv[3])):
    print(i, trial.assign(i, {"temp": i % 17 / 8 - 1}), flush=True)
    trial.record(i, i)
"""


@pytest.fixture
def long_trial(history, tmp_path):
    return rsd.Experiment.create(tmp_path / "trial.rsd", rsd.plan(history, 100_000, ["temp"], solver="greedy"), seed=1)


def start(trial, first, stop):
    command = [sys.executable, "-c", WORKER, trial.path, str(first), str(stop)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def printed(output):
    return {
        (words[0], int(words[1])) for line in output.splitlines(True) if line.endswith("\n") and (words := line.split())
    }


def stored(trial):
    return set(trial.table()[["unit", "arm"]].itertuples(index=False, name=None))


def test_racing_processes_agree_on_every_arm(long_trial):
    workers = [start(long_trial, first, first + 60) for first in (0, 0, 30, 60)]
    answers = set().union(*(printed(worker.communicate()[0]) for worker in workers))
    assert [worker.returncode for worker in workers] == [0] * 4
    assert answers == stored(long_trial) and long_trial.audit() == long_trial.status()["recorded"] == 120


def test_racing_plans_create_one_experiment(history, tmp_path):
    history.to_csv(tmp_path / "h.csv", index=False)
    command = [*COMMAND, "plan", "h.csv", "--solver", "greedy", "-o", "t.rsd", "--units"]
    plans = {n: subprocess.Popen([*command, str(n)], cwd=tmp_path) for n in (20, 21, 22)}
    assert [n for n, process in plans.items() if process.wait() == 0] == [rsd.load(tmp_path / "t.rsd").n]


def test_a_killed_process_loses_nothing_that_it_printed(long_trial):
    answers = set()
    for delay in np.random.default_rng(0).uniform(0, 0.05, 12):
        worker = start(long_trial, max(len(answers) - 1, 0), 100_000)
        first = worker.stdout.readline()
        time.sleep(delay)
        worker.kill()
        answers |= printed(first + worker.stdout.read())
        worker.communicate()
        assert answers <= stored(long_trial) and long_trial.audit() <= len(answers) + 1
    assert len(answers) > 1


@pytest.mark.parametrize("room", ["none", "the journal", "part of the batch"])
def test_a_full_disk_changes_nothing(long_trial, tmp_path, room):
    """A limit on file size makes writes fail as a full disk does."""
    long_trial.assign("first", {"temp": 0})
    stores(3000).rename_axis("unit").to_csv(tmp_path / "units.csv")
    before = long_trial.table()
    limit = {"none": 0, "the journal": 6000, "part of the batch": long_trial.path.stat().st_size + 20_000}[room]
    result = run_command(
        "assign", long_trial.path, "--from", tmp_path / "units.csv",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )  # fmt: skip
    assert (result.returncode, result.stdout) == (1, "") and "Nothing was changed" in result.stderr
    assert long_trial.table().equals(before)
    long_trial.assign("second", {"temp": 1})
    assert long_trial.audit() == 2
