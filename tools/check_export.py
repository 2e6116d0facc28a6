"""Fails unless the package is exactly what the notebooks export, and they can be read in order."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

EXPORT = r"^# ?\| ?default_exp (\S+)"
HAND_WRITTEN = {"__init__.py", "__main__.py"}


def modules(root: Path) -> dict[str, str]:
    package = root / "rsd_nb"
    return {path.relative_to(package).as_posix(): path.read_text("utf-8") for path in package.rglob("*.py")}


def export_problems(root: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copytree(root / "nbs", copy / "nbs", ignore=shutil.ignore_patterns(".*"))
        shutil.copy(root / "settings.ini", copy)
        subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=copy, check=True)
        fresh, committed = modules(copy), modules(root)
    return [
        f"rsd_nb/{name} " + ("differs from its notebook: run `make export`" if name in fresh else "has no notebook")
        for name in sorted((fresh.keys() | committed.keys()) - HAND_WRITTEN)
        if fresh.get(name) != committed.get(name)
    ]


def find_in_code(pattern: str, path: Path) -> list[str]:
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    return re.findall(pattern, code, re.MULTILINE)


def order_problems(chapters: list[Path], internals: list[Path]) -> list[str]:
    """A chapter may import from the internals and from the chapters before it."""
    problems, defined = [], {name for path in internals for name in find_in_code(EXPORT, path)}
    for path in chapters:
        defined |= set(find_in_code(EXPORT, path))
        for module in find_in_code(r"^\s*from rsd_nb\.([\w.]+) import", path):
            if not any(name == module or name.startswith(f"{module}.") for name in defined):
                problems.append(f"{path.name} imports {module}, which no earlier notebook exports")
    return problems


def main(root: Path) -> None:
    paper, beyond, internals = (
        sorted(root.glob(f"nbs/{pattern}.ipynb")) for pattern in ("[0-9]*", "beyond/*", "internals/**/*")
    )
    if not paper:
        sys.exit("nbs/ has no numbered notebook")
    problems = order_problems(paper + beyond, internals) + export_problems(root)
    if problems:
        sys.exit("\n".join(problems))
    print(f"The package matches its {len(paper + beyond + internals)} notebooks.")


if __name__ == "__main__":
    main(Path.cwd())
