"""Half-run experiments whose times a release may have misplaced, with the arms that it gave and would give next.

`python tests/half_run.py FOLDER` writes them with the installed release, through its commands alone. The committed
ones are from commits d451cd4 (format 1) and 75e194c (format 2). Never regenerate them.
"""

import contextlib
import io
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import rsd_nb as rsd
from rsd_nb.live.cli import main

LIFT = 70
SITES = "--units 8 --site store --time date --outcome sales --carryover 0 --seed 1"


def run(line):
    with contextlib.redirect_stdout(printed := io.StringIO()):
        assert main(line.split()) == 0
    return printed.getvalue()


def save(name, table):
    table.to_csv(name, index=False)
    return name


def series():
    """Six days, of which the third is given under two names. The rest of the days follow in `series.csv`."""
    rng, dates = np.random.default_rng(0), pd.date_range("2025-01-01", periods=72).strftime("%Y-%m-%d")
    days = pd.DataFrame({"date": dates, "temp": rng.integers(0, 25, 72), "sales": rng.integers(90, 120, 72)})
    run(f"plan {save('past.csv', days[:60])} --units 12 --time date --outcome sales --seed 1 -o series.rsd")
    units = days.iloc[[60, 61, 62, 62, *range(63, 71)]].assign(unit=[f"day {i}" for i in range(12)])
    run(f"assign series.rsd --from {save('first.csv', units[:6])}")
    run("record series.rsd --from first.csv --outcome-column sales")
    Path("rest.rsd").write_bytes(Path("series.rsd").read_bytes())
    save("series.csv", units.assign(arm=rsd.Experiment("rest.rsd").assign_many(units).arm.to_numpy()))


def weeks(name, days_late, start=True, named=False, weeks_run=5):
    """The stores follow the schedule, and their first weeks are recorded with dates that many days after Monday."""
    rng, dates = np.random.default_rng(0), pd.date_range("2024-09-02", periods=38, freq="7D")
    sales = 700 + 100 * np.arange(4) + rng.normal(0, 30, (38, 1)) + rng.normal(0, 8, (38, 4))
    table = pd.DataFrame({"store": list("ABCD") * 38, "date": dates.repeat(4), "sales": sales.ravel().round()})
    run(f"plan {save('past.csv', table[:120])} {SITES} {'--start 2025-03-31' if start else ''} -o {name}.rsd")
    arms = rsd.Experiment(f"{name}.rsd").schedule().arm.to_numpy()
    results = table[120:].assign(sales=table.sales[120:] + LIFT * (arms > 0))
    results["date"] += pd.Timedelta(days=days_late)
    if named:
        results["unit"] = results.store + "_" + results.date.astype(str)
    for command in ("assign", "record"):
        run(f"{command} {name}.rsd --from {save('first.csv', results[: 4 * weeks_run])}")
    save(f"{name}.csv", results.assign(scheduled=arms))
    return name


def stamped(name, times, counts=False):
    """Twenty periods with these stamps follow a history of sixty. Half are recorded, the newest first."""
    rng = np.random.default_rng(1)
    sales = rng.poisson(1, 320) if counts else rng.normal(700, 8, 320).round()
    table = pd.DataFrame({"store": list("ABCD") * 80, "date": times.astype(str).repeat(4), "sales": sales})
    options = SITES.replace("--units 8", "--units 20")
    run(f"plan {save('past.csv', table[:240])} {options} --start {times[60].isoformat()} -o {name}.rsd")
    arms = rsd.Experiment(f"{name}.rsd").schedule().arm.to_numpy()
    results = table[240:].assign(sales=table.sales[240:] + (0 if counts else LIFT) * (arms > 0))
    for command in ("assign", "record"):
        run(f"{command} {name}.rsd --from {save('first.csv', results[:40][::-1])}")
    save(f"{name}.csv", results.assign(scheduled=arms))
    return name


def all_stamped():
    late = pd.to_timedelta(np.random.default_rng(1).integers(0, 30, 80), "s")
    yield stamped("wandering-days", pd.date_range("2025-01-06 06:00", periods=80) + late)
    yield stamped("wandering-hours", pd.date_range("2025-01-06", periods=80, freq="h") + late)
    for season, start in {"spring": "2025-01-15", "autumn": "2025-08-13"}.items():
        yield stamped(f"british-{season}", pd.date_range(start, periods=80, tz="Europe/London").tz_convert("UTC"))
    yield stamped("tied-counts", pd.date_range("2025-01-06", periods=80), counts=True)


def write(target):
    with zipfile.ZipFile(Path(target, "half_run.zip").resolve(), "x", zipfile.ZIP_DEFLATED) as archive:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            series()
            names = ["series"]
            if hasattr(rsd, "plan_sites"):
                names += [weeks("mondays", 0), weeks("sundays", 6), weeks("named-fridays", 4, named=True)]
                names += [weeks("unplanned-mondays", 0, start=False), weeks("unplanned-sundays", 6, start=False)]
                names += all_stamped()
            for name in names:
                archive.write(f"{name}.rsd")
                archive.write(f"{name}.csv")


if __name__ == "__main__":
    write(sys.argv[1])
