"""Prints the oldest version of each requirement that settings.ini allows, for `make test-oldest`."""

from configparser import ConfigParser

if __name__ == "__main__":
    parser = ConfigParser()
    parser.read("settings.ini", encoding="utf-8")
    for name in ("requirements", "dask_requirements"):
        print(*parser["DEFAULT"][name].replace(">=", "==").split(), sep="\n")
