"""Builds the package from settings.ini, which nbdev also reads."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

parser = ConfigParser()
parser.read("settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]

setup(
    name=settings["lib_name"],
    version=settings["version"],
    description=settings["description"],
    long_description=Path("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    author=settings["author"],
    keywords=settings["keywords"],
    license="MIT",
    python_requires=">=" + settings["min_python"],
    packages=find_packages(include=["rsd_nb", "rsd_nb.*"]),
    package_data={"rsd_nb": ["py.typed", "data/*"]},
    install_requires=settings["requirements"].split(),
    extras_require={extra: settings[f"{extra}_requirements"].split() for extra in ("dev", "dask")},
    entry_points={"console_scripts": settings["console_scripts"].split()},
)
