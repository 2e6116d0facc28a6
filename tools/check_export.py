"""Fails unless the package is exactly what the notebooks export, and each imports only from lower numbers."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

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


def order_problems(notebooks: list[Path]) -> list[str]:
    problems, defined = [], set[str]()
    for path in notebooks:
        cells = json.loads(path.read_text("utf-8"))["cells"]
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        defined |= set(re.findall(r"^# ?\| ?default_exp (\S+)", code, re.MULTILINE))
        for module in re.findall(r"^\s*from rsd_nb\.([\w.]+) import", code, re.MULTILINE):
            if not any(name == module or name.startswith(f"{module}.") for name in defined):
                problems.append(f"{path.name} imports {module}, which no earlier notebook exports")
    return problems


def main(root: Path) -> None:
    notebooks = sorted((root / "nbs").glob("[0-9]*.ipynb"))
    problems = order_problems(notebooks) + export_problems(root) if notebooks else ["nbs/ has no numbered notebook"]
    if problems:
        sys.exit("\n".join(problems))
    print(f"The package matches its {len(notebooks)} notebooks.")


if __name__ == "__main__":
    main(Path.cwd())
