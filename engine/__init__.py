"""Radio coverage maps for whole cities.

The names in ``__all__`` are the public interface; every other module may change. They load on
first use, so that importing the package, as the command line does, costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "core.errors",
    "InputWarning": "core.errors",
    "RangeWarning": "core.errors",
    "Site": "core.site",
    "blaunstein_sensitivities": "propagation.models.broadcast",
    "coverage": "network.maps",
    "make_scene": "inputs.scene.make",
    "open_result": "network.results.store",
    "open_scene": "inputs.scene.store",
    "path_features": "network.maps",
    "path_loss": "propagation.models.broadcast",
    "predict": "network.points",
    "read_sites": "inputs.tables.sites",
    "write_scene": "inputs.scene.store",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lossmap' has no attribute {name!r}")
    return getattr(import_module(f"lossmap.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
