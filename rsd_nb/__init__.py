"""Robust sequential designs for small, costly A/B tests.

The names below are the public interface. They load on first use, so that `import rsd_nb` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .analysis.comparison import compare as compare
    from .analysis.comparison import plot_comparison as plot_comparison
    from .analysis.results import Estimate as Estimate
    from .bandit.networks import Training as Training
    from .design import Design as Design
    from .design import Run as Run
    from .dynamic.design import DynamicDesign as DynamicDesign
    from .dynamic.design import plan_dynamic as plan_dynamic
    from .dynamic.hierarchy import DayTraining as DayTraining
    from .dynamic.worlds import BikeDays as BikeDays
    from .dynamic.worlds import PaperDays as PaperDays
    from .inputs import InputError as InputError
    from .inputs import RsdWarning as RsdWarning
    from .live.experiment import Experiment as Experiment
    from .live.report import write_report as write_report
    from .loading import load as load
    from .planning import plan as plan
    from .tables.files import read_table as read_table
    from .worlds.bikes import bike_days as bike_days
    from .worlds.bikes import bike_hours as bike_hours
    from .worlds.setups import SETUP_1 as SETUP_1
    from .worlds.setups import SETUP_2 as SETUP_2
    from .worlds.setups import World as World

_MODULES = {
    "planning": ["plan"],
    "dynamic.design": ["plan_dynamic", "DynamicDesign"],
    "design": ["Design", "Run"],
    "analysis.results": ["Estimate"],
    "analysis.comparison": ["compare", "plot_comparison"],
    "loading": ["load"],
    "live.experiment": ["Experiment"],
    "live.report": ["write_report"],
    "tables.files": ["read_table"],
    "bandit.networks": ["Training"],
    "dynamic.hierarchy": ["DayTraining"],
    "worlds.bikes": ["bike_days", "bike_hours"],
    "worlds.setups": ["World", "SETUP_1", "SETUP_2"],
    "dynamic.worlds": ["PaperDays", "BikeDays"],
    "inputs": ["InputError", "RsdWarning"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
