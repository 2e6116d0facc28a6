"""Installs the package into a clean environment outside the checkout, and runs `rsd demo` there.

Arguments: any of wheel (the default), sdist and git.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INSPECTION = """
import importlib.resources, importlib.util
assert importlib.util.find_spec("nbdev") is None and importlib.util.find_spec("fastcore") is None
for name in ("py.typed", "data/CREDIT.md", "data/report.html", "data/format_2.toml"):
    assert importlib.resources.files("rsd_nb").joinpath(name).is_file(), name
"""


def check(kind: str, folder: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command: str | Path) -> str:
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"{kind}: {command} failed\n{result.stdout}{result.stderr}")
        return result.stdout

    source = f"git+{ROOT.as_uri()}"
    if kind != "git":
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # the wheel is built from the sdist
        source = str(next(folder.glob({"wheel": "*.whl", "sdist": "*.tar.gz"}[kind])))
    venv.create(folder / "env", with_pip=True)
    scripts = folder / "env" / "bin"
    run(scripts / "pip", "install", "--constraint", ROOT / "constraints.txt", source)
    run(scripts / "python", "-c", INSPECTION)
    if "95% interval" not in run(scripts / "rsd", "demo") or not (folder / "rsd_demo.html").is_file():
        sys.exit(f"{kind}: the demo gave no estimate or no report")
    print(f"{kind}: installed without nbdev, and ran the demo.")


if __name__ == "__main__":
    for argument in sys.argv[1:] or ["wheel"]:
        with tempfile.TemporaryDirectory() as scratch:
            check(argument, Path(scratch))
