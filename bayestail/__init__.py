"""Credible bands for fat-tailed losses with a remote upper bound."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayestail._errors import InputError, TailWarning
from bayestail._version import __version__

if TYPE_CHECKING:
    from bayestail import distributions, tails

# Names load on first use, so that importing the package costs next to nothing.
_SUBPACKAGES = ("distributions", "tails")
_HOMES = {}

__all__ = ["InputError", "TailWarning", "__version__", "distributions", "tails"]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"bayestail.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bayestail.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayestail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
