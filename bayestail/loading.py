"""Opening any saved result."""

from typing import Any

from bayestail._errors import InputError
from bayestail._files import PathLike
from bayestail._storage.trees import damaged, read_tree
from bayestail.capital.result import Capital
from bayestail.capital.stored import read_capital
from bayestail.inference.fit.result import Fit
from bayestail.inference.fit.stored import read_fit
from bayestail.sensitivity.result import Sensitivity
from bayestail.sensitivity.stored import read_sensitivity

_KINDS: dict[str, Any] = {
    "fit": (Fit, read_fit),
    "capital": (Capital, read_capital),
    "sensitivity": (Sensitivity, read_sensitivity),
}


def load(path: PathLike) -> Any:
    """Open a saved result. It is read whole, so the file can be overwritten afterwards."""
    tree = read_tree(path)
    kind = tree.attrs["kind"]
    if kind not in _KINDS:
        raise InputError(
            f"{path} holds a result of the kind {kind!r}. Upgrade bayestail to open it."
        )
    front, read = _KINDS[kind]
    try:
        return front(read(tree))
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
