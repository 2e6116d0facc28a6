"""The package imports in one direction, and its top knows a design only through `Engine`."""

import ast
import json
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from conftest import daily_sales

import rsd_nb as rsd
from rsd_nb.analysis.join import Trial
from rsd_nb.analysis.noise import Noise, OutcomeSettings
from rsd_nb.analysis.question import Runs
from rsd_nb.bandit.allocation import Tally
from rsd_nb.designs import loading, records
from rsd_nb.designs.design import BaseDesign
from rsd_nb.designs.engine import Engine
from rsd_nb.designs.observations import read_run
from rsd_nb.estimators.results import TMixture
from rsd_nb.evaluation import kinds
from rsd_nb.evaluation.rehearsal import Fold, Rehearsal
from rsd_nb.features.coding import Coder
from rsd_nb.live.cli import main
from rsd_nb.storage.schema import SCHEMA
from rsd_nb.tables import columns

LAYERS = """
core tables theory features worlds bandit dynamic schedules estimators analysis storage designs evaluation studies live
""".split()
PACKAGE = Path(rsd.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
    if not path.name.startswith("_")
}


def imports(module, source):
    """The modules of the package that this one imports from, anywhere in it, with the names taken."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("rsd_nb")):
            base = module.split(".")[: -node.level] if node.level else []
            home = ".".join([*base, *filter(None, [(node.module or "").removeprefix("rsd_nb").lstrip(".")])])
            for alias in node.names:
                yield (home if home in SOURCES else f"{home}.{alias.name}"), alias.name
        elif isinstance(node, ast.Import):
            yield from ((a.name.removeprefix("rsd_nb."), "") for a in node.names if a.name.startswith("rsd_nb."))


def upward_imports(module, source):
    rank = LAYERS.index(module.split(".")[0])
    return [home for home, _ in imports(module, source) if home.split(".")[0] not in LAYERS[: rank + 1]]


def foreign_private_names(module, source):
    """Private names that are imported, or read as attributes without being defined in this module."""
    nodes = list(ast.walk(ast.parse(source)))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    own = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
        "_getframe",
        "_fields",
        "_make",
        "_replace",
        "_asdict",
        "_repr_html_",
    }
    names = (used - own) | {name for _, name in imports(module, source)}
    return sorted(name for name in names if name.startswith("_") and not name.startswith("__"))


PARSERS = {f"tables.{name}" for name in ("cells", "values", "text", "layout", "typed", "workbooks")}
PARSING = {"fold", "undefuse", "casefold", "strptime", "to_numeric", "read_csv", "read_excel", "distinct"}
# The others read only bundled data, or the words of the command line.
OWN_TEXT = (
    "tables.",
    "worlds.",
    "studies.stress_data",
    "studies.panels",
    "studies.real_tables",
    "live.demo",
    "live.cli",
)


def text_parsing(module, source):
    """Outside `tables`: any use of its parsers, of folding, of regular expressions, or of pandas' own parsing."""
    if module.startswith(OWN_TEXT):
        return []
    nodes = list(ast.walk(ast.parse(source)))
    found = [name for home, name in imports(module, source) if home in PARSERS or name in PARSING]
    found += [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr in PARSING]
    found += ["str" for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "attr", "") == "str"]
    found += ["re" for node in nodes if isinstance(node, ast.Import) and any(a.name == "re" for a in node.names)]
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        is_conversion = getattr(call.func, "attr", "") in ("to_datetime", "Timestamp")
        if is_conversion and not any(keyword.arg == "unit" for keyword in call.keywords):
            found.append(call.func.attr)
    return found


@pytest.mark.parametrize("fault", [upward_imports, foreign_private_names, text_parsing])
def test_each_module_keeps_to_its_layer_and_to_public_names(fault):
    assert len(SOURCES) > 50
    assert {module: found for module, source in SOURCES.items() if (found := fault(module, source))} == {}


def test_those_checks_can_fail():
    source = "import rsd_nb.live.cli\ndef f(x):\n    from ..designs.engine import _summarize\n    return x._table"
    assert upward_imports("bandit.new", source) == ["live.cli", "designs.engine"]
    assert foreign_private_names("bandit.new", source) == ["_summarize", "_table"]
    source = "import re\nfrom ..tables.names import fold\nfrom ..tables.cells import to_number\n"
    source += "pd.to_datetime(x.str.strip())"
    assert text_parsing("live.new", source) == ["fold", "to_number", "str", "re", "to_datetime"]


def test_each_column_of_a_file_is_parsed_once(cli, monkeypatch):
    def parsed_by(line):
        parsed.clear()
        cli(line)
        return sorted(parsed)

    def spy(distinct, name, *rest):
        parsed.append(name)
        return parse(distinct, name, *rest)

    parsed, parse = [], columns.parse
    monkeypatch.setattr(columns, "parse", spy)
    days = daily_sales(20).assign(area=["town", "mall"] * 280, temp=np.arange(560) % 11 / 4)
    days.to_csv("days.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    days[:448].to_csv("past.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    options = "--site store --time date --outcome sales --covariates temp,area --period week --aggregate sum"
    once = ["area", "date", "sales", "temp"]
    assert parsed_by(f"plan past.csv --units 6 {options} --start 2025-04-28 -o t.rsd").count("date") == 1
    assert [name for name in parsed if name != "start"] == ["date", "sales", "area", "temp"]
    assert parsed_by(f"compare past.csv --units 6,8 {options} --replications 10 --designs dp") == once
    assert parsed_by("record t.rsd --from days.csv") == ["date", "sales", "temp"]


def test_no_modules_import_one_another_in_a_ring():
    graph = {module: {home for home, _ in imports(module, source)} for module, source in SOURCES.items()}
    assert set(TopologicalSorter(graph).static_order()) == SOURCES.keys()


def test_the_top_of_the_package_names_no_kind_of_design():
    particular = {"UnitEngine", "DayEngine", "Design", "DynamicDesign", "UNITS", "DAYS", "plan_dynamic"}
    particular |= {"SiteEngine", "SiteDesign", "SITES", "plan_sites", "ArmsEngine", "ArmsDesign"}
    for module in [name for name in SOURCES if name.startswith("live.") and name != "live.demo"] + [
        "evaluation.comparison"
    ]:
        assert not particular & {name for _, name in imports(module, SOURCES[module])}, module


class WithinPairs(Noise):
    @property
    def effect(self):
        gaps = (self.runs.arms * self.y).reshape(len(self.y), -1, 2).sum(axis=2)
        return TMixture.single(gaps.mean(axis=1), gaps.std(axis=1, ddof=1) / np.sqrt(10), 9)

    def assumptions(self):
        return ["Pairs do not affect one another."]


@dataclass(frozen=True)
class Pairs(Engine):
    """A third kind of design: a coin for the first unit of each pair, and the other arm for the second."""

    solver: str = "pairs"
    columns: tuple = ()
    n = 20
    coder = Coder(("temp",), ((),))

    def describe(self):
        return {"n": self.n, "solver": self.solver}

    def assign(self, tally, coded, coins):
        tally, arms = tally or Tally(0, np.zeros(1), np.zeros(1), {}), []
        for coin in coins:
            tally.latest[0] = -tally.latest[0] if tally.step % 2 else 1 if coin < 0.5 else -1
            tally.step += 1
            arms.append(tally.latest[0])
        return np.array(arms), tally

    def noise(self, runs, question):
        return WithinPairs(runs=runs, question=question, settings=OutcomeSettings())

    def trial(self, observed, question):
        run, notes = read_run(self, observed, question)
        return Trial(self.noise(run, question), notes)

    def balanced_columns(self, coded):
        return coded, coded**2


def rehearse_pairs(request):
    def play(engine):
        rng = np.random.default_rng(request.seed)
        arms = np.array([engine.allocate(None, coins) for coins in rng.random((request.runs, 20))])
        return Runs(None, arms, rng.normal(size=arms.shape))

    return Rehearsal([Fold(lambda solver, options: Pairs(), play, 0.0, np.arange(request.runs))], 1.0, {})


def test_a_third_kind_of_design_needs_only_its_entries(history, tmp_path, monkeypatch, capsys):
    kind = replace(kinds.UNITS, plan=lambda *_, **__: BaseDesign(Pairs()), marks=("arm",), own_arguments=())
    monkeypatch.setattr(kinds, "KINDS", [replace(kind, rehearse=rehearse_pairs), *kinds.KINDS])
    monkeypatch.setitem(SCHEMA["kinds"], "pairs", {"solver": "text", "columns": "column[]"})
    monkeypatch.setitem(SCHEMA["slots"], "design", ["pairs"])
    monkeypatch.setitem(records.CLASSES, "pairs", Pairs)
    monkeypatch.setitem(loading.DESIGNS, Pairs, BaseDesign)
    monkeypatch.chdir(tmp_path)
    history[:20].assign(unit=range(20), outcome=np.repeat(range(10), 2)).to_csv("units.csv", index=False)

    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    run("plan units.csv --units 20 --arm any --seed 1 -o t.rsd")
    run("assign t.rsd 0 temp=" + str(history.temp[0]))
    for command in ("assign", "record"):
        run(f"{command} t.rsd --from units.csv")
    assert "all 20 arms" in run("audit t.rsd") and json.loads(run("analyze t.rsd --json --report r.html"))["ate"] == 0
    assert "Pairs do not affect one another." in (tmp_path / "r.html").read_text("utf-8")
    assert rsd.compare(history, 20, arm="any", designs=["pairs"]).mse.iloc[-1] == pytest.approx(4 / 20, rel=0.15)
