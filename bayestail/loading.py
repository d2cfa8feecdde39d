"""Opening any saved result."""

from typing import Any

from bayestail._errors import InputError
from bayestail._files import PathLike
from bayestail.capital.result import Capital
from bayestail.inference.result import Fit
from bayestail.inference.storage import damaged, read_tree
from bayestail.sensitivity.result import Sensitivity

_KINDS: dict[str, Any] = {"fit": Fit, "capital": Capital, "sensitivity": Sensitivity}


def load(path: PathLike) -> Any:
    """Open a saved result. It is read whole, so the file can be overwritten afterwards."""
    tree = read_tree(path)
    kind = tree.attrs["kind"]
    if kind not in _KINDS:
        raise InputError(
            f"{path} holds a result of the kind {kind!r}. Upgrade bayestail to open it."
        )
    try:
        return _KINDS[kind]._restore(tree)
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
