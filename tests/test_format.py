"""The file format: its schema, its limits, and the upgrade from format 1."""

import copy
import json
import signal
import sqlite3
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import closing
from dataclasses import fields, replace
from pathlib import PurePosixPath

import numpy as np
import pytest
from conftest import Sample, edit, records_in, run_command, saved_file
from samples import carry_on, plan_days, spell

import rsd_nb as rsd
from rsd_nb.designs.records import CLASSES, attributes
from rsd_nb.storage import corrections, packing
from rsd_nb.storage.database import format_version, sqlite_uri, transaction
from rsd_nb.storage.schema import SCHEMA

pytestmark = pytest.mark.filterwarnings("ignore::rsd_nb.RsdWarning")


def version_of(path):
    with transaction(path) as db:
        return format_version(db)


def put(path, table, packed):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(f"UPDATE {table} SET packed = ?", [packed])


def text_of(path, table):
    with closing(sqlite3.connect(path)) as db:
        return zlib.decompress(db.execute(f"SELECT packed FROM {table}").fetchone()[0]).decode()


@pytest.fixture
def old(tmp_path):
    return Sample(1, "units-periods", tmp_path)


def test_every_field_of_a_saved_class_is_in_the_schema():
    assert CLASSES.keys() == SCHEMA["kinds"].keys() - {"file", "arm", "outcome"}
    for kind, cls in CLASSES.items():
        later_habits = {"keep", "gathering", "history_end", "time_zone", "utc_offsets", "sites", "sizes"}
        added_later = {"habits": later_habits}
        unsaved = added_later.get(kind, {"function", "pending"})
        assert set(attributes(kind).values()) == {field.name for field in fields(cls)} - unsaved


def test_a_file_names_its_release_and_the_users_columns_but_no_class(history, log, tmp_path):
    past = history.assign(Day=range(400))
    rsd.plan(past, 30, ["temp", "area"], "SALES", "day", carryover=0).save(tmp_path / "a.rsd")
    rsd.plan_dynamic(log, 12, arm="arm", covariates=["x1"], outcome="y", solver="greedy").save(tmp_path / "b.rsd")
    units, days = saved_file(tmp_path / "a.rsd"), saved_file(tmp_path / "b.rsd")
    roles = [{column["name"]: column["role"] for column in file["design"]["columns"]} for file in (units, days)]
    assert roles[0] == {"temp": "covariate", "area": "covariate", "sales": "outcome", "Day": "time"}
    assert roles[1] == {"x1": "covariate", "day": "day", "hour": "interval", "arm": "arm", "y": "outcome"}
    assert units["planned_with"] == rsd.__version__ and units["outcomes"][0]["name"] == "sales"
    words = {word for record in records_in([units, days]) for word in [record["kind"], *record]}
    assert not words & {cls.__name__ for cls in CLASSES.values()} and not any(word[0] == "_" for word in words)


@pytest.mark.parametrize(
    ("version", "table", "known", "unknown"),
    [
        (2, "design", '"kind": "serial_rule"', '"kind": "site_rule"'),
        (2, "design", '"kind": "units"', '"kind": "sites"'),
        (2, "design", '"tie":', '"washout": 2, "tie":'),
        (2, "design", '"tie":', '"tolerance":'),
        (2, "design", '"role": "time"', '"role": "region"'),
        (2, "design", '"pcg64"', '"philox"'),
        (2, "design", '"<f8"', '"<c16"'),
        (2, "design", '"sites": []', '"sites": ["north"]'),
        (2, "design", '"arms": [', '"arms": [{"kind": "arm", "code": 2, "name": "large"}, '),
        (2, "design", '"outcomes": [', '"outcomes": [{"kind": "outcome", "name": "cost", "role": "main"}, '),
        (2, "design", '"estimator_revision": 1', '"estimator_revision": 99'),
        (2, "state", '"sums"', '"site_sums"'),
        (1, "design", '"type": "ValueRule"', '"type": "SiteRule"'),
        (1, "design", '"hedge":', '"washout": 2, "hedge":'),
        (1, "state", '"echo":', '"sites": 2, "echo":'),
    ],
)
def test_unknown_content_says_upgrade(version, table, known, unknown, tmp_path):
    sample = Sample(version, "units-periods", tmp_path)
    put(sample.path, table, zlib.compress(text_of(sample.path, table).replace(known, unknown).encode()))
    before = sample.path.read_bytes()
    with pytest.raises(rsd.InputError, match="newer than this release. Upgrade rsd_nb") as refusal:
        carry_on(sample.open(), sample.units, 41, 42)
    assert "damaged" not in str(refusal.value) and sample.path.read_bytes() == before


@pytest.mark.parametrize(
    "script", ["PRAGMA user_version = 3", "CREATE TABLE sites (name)", "ALTER TABLE assignments ADD COLUMN fixed"]
)
def test_an_unknown_layout_says_upgrade(trial, script):
    edit(trial.path, script)
    with pytest.raises(rsd.InputError, match="Upgrade rsd_nb"):
        rsd.load(trial.path)


def test_a_named_outcome_says_upgrade_if_its_checksum_holds(trial, units):
    trial.assign("a", units.iloc[0])
    row = [0, 0, 1.5, 1, "2026-01-01T00:00:00+00:00"]
    edit(trial.path, f"INSERT INTO outcomes VALUES {(*row, 0, 'cost')}")
    with pytest.raises(rsd.InputError, match="damaged"):
        trial.table()
    edit(trial.path, f"UPDATE outcomes SET seal = {zlib.crc32(json.dumps([*row, 'cost']).encode())}")
    with pytest.raises(rsd.InputError, match="'cost' on outcome 1.*Upgrade"):
        trial.table()


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("text", ["", "3", "[]", "{}", '[{"type": "Design"}, "1"]', '{"kind": "file"}', "[" * 100_000])
def test_a_malformed_document_says_damaged(version, text, tmp_path):
    sample = Sample(version, "units-periods", tmp_path)
    put(sample.path, "design", zlib.compress(text.encode()))
    with pytest.raises(rsd.InputError, match="damaged"):
        sample.open()


@pytest.mark.parametrize("table", ["design", "state"])
@pytest.mark.parametrize(("filler", "megabytes"), [(b" ", 2048), (b"[],", 30)])
def test_a_file_that_inflates_is_refused_in_little_memory(old, table, filler, megabytes):
    deflater = zlib.compressobj(1)
    first, block = (
        deflater.compress(filler * (2**20 // len(filler))) + deflater.flush(zlib.Z_FULL_FLUSH) for _ in "ab"
    )
    put(old.path, table, first + block * megabytes)
    tracemalloc.start()
    try:
        with pytest.raises(rsd.InputError, match="too large.*64 MiB"):
            old.open().status()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_nothing_is_saved_that_could_not_be_opened(design, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "ALWAYS_ALLOWED", 100)
    design.save(tmp_path / "dense.rsd")  # weights barely compress, so their size alone is no obstacle
    assert rsd.load(tmp_path / "dense.rsd").n == 30
    monkeypatch.setattr(packing, "MOST_INFLATION", 1)
    with pytest.raises(rsd.InputError, match="too large"):
        design.save(tmp_path / "large.rsd")
    assert [path.name for path in tmp_path.iterdir()] == ["dense.rsd"]


def test_only_a_new_row_upgrades_a_file(old, tmp_path):
    trial, before, first = old.open(), old.path.read_bytes(), old.units.iloc[0]
    trial.assign(0, first), trial.record(0, trial.table().outcome[0]), rsd.write_report(trial, tmp_path / "r.html")
    with pytest.raises(rsd.InputError):
        trial.assign("new", {"temp": 1})
    for command in ("status", "export", "audit", "analyze"):
        assert run_command(command, old.path).returncode == 0
    assert old.path.read_bytes() == before
    trial.record(0, -1, correct=True)
    assert version_of(old.path) == 2 and saved_file(old.path)["planned_with"] == "0.1.0"
    carry_on(old.open(), old.units, 41, 50)
    carry_on(trial, old.units, 50, 60)
    assert spell(trial.table().arm) == old.expected["arms"]


def test_an_upgrade_keeps_the_users_own_table(old):
    edit(old.path, "CREATE TABLE notes (text); INSERT INTO notes VALUES ('keep me')")
    carry_on(old.open(), old.units, 41, 44)
    with transaction(old.path) as db:
        assert format_version(db) == 2 and db.execute("SELECT text FROM notes").fetchall() == [("keep me",)]


def test_an_unused_file_of_format_1_can_be_saved_over(old, design, units):
    edit(old.path, "DELETE FROM assignments; DELETE FROM outcomes")
    put(old.path, "state", zlib.compress(b"null"))
    trial = old.open()
    design.save(old.path, seed=3)
    assert trial.status()["design"] == design.describe() and version_of(old.path) == 2
    assert trial.assign("a", units.iloc[0]) == design.allocate(units, seed=3)[0]


KILLER = """
import os, shutil, signal, sqlite3, sys, rsd_nb as rsd
source, connect = sys.argv[1], sqlite3.connect
rsd.Experiment(source)

def doomed(*arguments, **options):
    db = connect(*arguments, **options)
    db.execute("PRAGMA cache_size = 1")  # changed pages reach the file before the commit
    db.set_trace_callback(lambda _: statements.pop() or os.kill(os.getpid(), signal.SIGKILL))
    return db

for survived in range(1000):
    trial = rsd.Experiment(shutil.copy(source, f"{source}.{survived}"))
    if not os.fork():
        statements, sqlite3.connect = [False] + [True] * survived, doomed
        trial.assign(41, {"temp": 0.5, "size": 1, "area": "west"})
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.wait()[1])
    print(status, int(os.path.exists(f"{trial.path}-journal")))
    if status == 0:
        break
"""


def test_an_upgrade_killed_at_any_statement_loses_nothing(old):
    result = subprocess.run([sys.executable, "-c", KILLER, old.path], capture_output=True, text=True, check=True)
    *killed, finished = [tuple(map(int, line.split())) for line in result.stdout.splitlines()]
    assert {status for status, _ in killed} == {-signal.SIGKILL} and finished == (0, 0)
    assert sum(journal for _, journal in killed) >= 6  # these were killed with the upgrade half written
    table = old.open().table()
    for survived in range(len(killed)):
        trial = rsd.Experiment(f"{old.path}.{survived}")
        assert version_of(trial.path) == 1 and trial.table().equals(table)
        carry_on(trial, old.units, 41, 44)
        assert trial.audit() == 44 and spell(trial.table().arm) == old.expected["arms"][:44]


def test_an_older_file_gives_the_corrected_estimate_and_says_so(old, design, tmp_path, monkeypatch):
    def amend(record):
        record = copy.deepcopy(record)
        record["shrinkage"]["prior"]["df_correction"] = 30
        return record

    carry_on(old.open(), old.units, 41, 60)
    before, ols, saved = old.open().analyze(), old.open().analyze("ols"), old.path.read_bytes()
    later = [
        corrections.Correction(("shrinkage",), "The interval was too short.", amend),
        corrections.Correction(("shrinkage", "ols"), "This one concerns other designs.", lambda record: None),
    ]
    monkeypatch.setattr(corrections, "CORRECTIONS", later)
    with pytest.warns(rsd.RsdWarning, match="corrects the one that rsd_nb 0.1.0 gave.*too short"):
        after = old.open().analyze()
    assert after.se > 1.2 * before.se and after.warnings[1:] == before.warnings and "corrects" in str(after)
    assert old.open().analyze("ols") == ols and old.open().audit() == 60 and old.path.read_bytes() == saved
    design.save(tmp_path / "new.rsd")
    assert rsd.load(tmp_path / "new.rsd").engine.shrinkage.prior.df_correction == 2


def test_an_older_design_no_longer_pools_its_aa_log(tmp_path):
    sample = Sample(1, "days-aa-log", tmp_path)
    with pytest.warns(rsd.RsdWarning, match="corrects.*pooled the A/A log"):
        fit = sample.open().analyze()
    design, table = plan_days(arm=None, carryover="covariates", solver="greedy")[0], sample.open().table()
    older = replace(design.engine.outcome_settings, least_lump=0.0)  # such a file makes no allowance for lumps
    design.engine = replace(design.engine, outcome_settings=older)
    assert fit.ci == pytest.approx(design.estimate(table, "arm", "outcome", missing="drop").ci)
    assert fit.ate != pytest.approx(sample.expected["early estimates"]["shrinkage"][0])


def test_an_older_design_gets_score_limits_for_yes_no_outcomes_alone(tmp_path):
    sample = Sample(1, "units-share", tmp_path)
    design = rsd.load(sample.path)
    arms = design.allocate(sample.units, seed=1)
    with pytest.warns(rsd.RsdWarning, match="corrects.*yes/no"):
        assert design.estimate(sample.units, arms, 1.0 * (arms < 0) * (np.arange(60) < 6)).p_value > 0.1
    assert not any("corrects" in warning for warning in sample.open().analyze().warnings)


def test_sqlite_takes_our_form_of_a_network_path_and_refuses_a_host(trial):
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(f"file://server{trial.path}?mode=rw", uri=True)
    uri = sqlite_uri(PurePosixPath(f"/{trial.path}"))  # two leading slashes, as in //server/share
    with closing(sqlite3.connect(f"{uri}?mode=rw", uri=True)) as db:
        assert uri.startswith("file:////") and format_version(db) == 2


def test_every_connection_asks_for_a_full_sync(design, tmp_path, monkeypatch):
    settings, connect = [], sqlite3.connect

    class Watched(sqlite3.Connection):
        def close(self):
            settings.append([self.execute(f"PRAGMA {name}").fetchone()[0] for name in ("fullfsync", "synchronous")])
            super().close()

    monkeypatch.setattr(sqlite3, "connect", lambda *given, **options: connect(*given, factory=Watched, **options))
    rsd.Experiment.create(tmp_path / "a.rsd", design)
    assert settings == [[1, 3], [1, 3]]
