"""The names under which pickles find jaxfp's classes."""

import importlib
import sys
import types
from collections.abc import Iterable
from typing import Any

# Pickles from earlier releases name these modules.
_MOVED = {
    "_adjoint": "_derivatives.adjoint",
    "_bounds": "_arrays.bounds",
    "_compare": "_studies.compare",
    "_multistart": "_studies.multistart",
    "_stopping": "_loop.stopping",
    "problems._sparse": "problems._support.sparse",
    "solvers._newton": "solvers",
}


class _Alias(types.ModuleType):
    """Stands for a module that has moved, and imports it when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("jaxfp.")]
        return getattr(importlib.import_module(f"jaxfp.{home}"), name)


def keep_old_modules() -> None:
    for old in _MOVED:
        sys.modules[f"jaxfp.{old}"] = _Alias(f"jaxfp.{old}")


def publish(module: str, values: Iterable[Any]) -> None:
    """Have the classes among `values` name their public module, which never moves."""
    for value in values:
        if isinstance(value, type):
            value.__module__ = module
