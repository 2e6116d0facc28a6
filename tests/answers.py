"""The answers that version 0.5.0 gave: saved designs, each with every kind of outcome and every method.

`python tests/answers.py FILE` writes them with the installed release. Never regenerate the committed ones.
"""

import json
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from conftest import Sample
from samples import own_basis

import rsd_nb as rsd

DESIGNS = """
units-dp-bspline units-coin-rank units-share units-periods units-paper-interactive units-even-share units-even-noise
units-sized units-levels units-schedule units-schedule-plain units-long-schedule units-arms units-arms-shares
days-dp-rank days-known-steps days-aa-covariates days-whole days-washout
sites-dp sites-controls sites-fixed sites-coin sites-split sites-week-ending
""".split()
METHODS = ["shrinkage", "ols", "wls", "randomization"]


def outcomes(untreated, treated):
    """The arguments of `estimate` for each kind of outcome. A RandomState's stream never changes."""
    rng, count = np.random.RandomState(0), len(untreated)
    z = (untreated - untreated.mean()) / untreated.std()
    plain, visits = untreated + 2 * treated, rng.randint(50, 400, count)
    orders = rng.binomial(visits, 0.1 + 0.02 * np.tanh(z) + 0.03 * treated)
    gappy = np.where(np.arange(count) % 23 == 7, np.nan, 1)
    return {
        "plain": {"outcomes": plain},
        "gaps": {"outcomes": plain * gappy, "missing": "drop", "level": 0.8},
        "own units": {"outcomes": plain, "population": "experiment"},
        "skewed": {"outcomes": np.exp(1.5 * z) * (1 + 0.2 * treated)},
        "ratio": {"outcomes": orders, "denominator": visits},
        "ratio with gaps": {"outcomes": orders * gappy, "denominator": visits, "missing": "drop"},
        "yes/no": {"outcomes": 1.0 * (rng.random_sample(count) < 0.35 + 0.1 * np.tanh(z) + 0.2 * treated)},
        "rare yes": {"outcomes": 1.0 * (np.arange(count) % 37 == 5)},
        "zeros": {"outcomes": np.zeros(count)},
        "at once": {"outcomes": plain, "simultaneous": True},
    }


def answers(name, folder):
    """For each outcome and method that this design takes, each treatment's scale and figures."""
    sample = Sample(2, name, folder)
    design, units, found = rsd.load(sample.path, basis=own_basis), sample.units, {}
    arms = design.allocate(units, seed=3)
    kinds = outcomes(units.untreated.to_numpy(), np.array([arm not in (-1, "control") for arm in arms]))
    for (kind, arguments), method in product(kinds.items(), METHODS):
        replays = {"replays": 199} if method == "randomization" else {}
        try:
            fits = design.estimate(units, arms, method=method, **arguments, **replays).effects().values()
        except (rsd.InputError, TypeError):
            continue
        found[f"{kind}, {method}"] = [
            [fit.scale, fit.n_treated, fit.n_control]
            + [float(f"{x:.9g}") for x in (fit.ate, fit.se, *fit.ci, fit.p_value, fit.control_mean, *fit.relative_ci)]
            for fit in fits
        ]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", rsd.RsdWarning)
    with tempfile.TemporaryDirectory() as scratch:
        lines = [f"{json.dumps(name)}: {json.dumps(answers(name, scratch))}" for name in DESIGNS]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
