"""Results as netCDF files."""

import json
import platform
import zlib
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

from bayestail._errors import InputError
from bayestail._files import PathLike, replacing
from bayestail._version import __version__

FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "arviz", "pymc", "pytensor", "nutpie")


@cache
def library_versions() -> str:
    """List the versions that a result depends on, as JSON."""
    versions = {"bayestail": __version__, "python": platform.python_version()}
    return json.dumps(versions | {name: metadata.version(name) for name in _LIBRARIES})


def header(kind: str) -> dict[str, Any]:
    """Give the attributes that every result starts with."""
    return {"kind": kind, "format_version": FORMAT_VERSION, "library_versions": library_versions()}


def _text_checksum(tree: xr.DataTree) -> int:
    """Cover the text that HDF5's own checksums leave out."""
    texts = [
        f"{node.path}:{key}={value}"
        for node in tree.subtree
        for key, value in node.attrs.items()
        if isinstance(value, str)
    ]
    return zlib.crc32("\n".join(sorted(texts)).encode())


def write_tree(tree: xr.DataTree, path: PathLike) -> None:
    """Write a result in one step: a failure leaves any earlier file as it was."""
    tree = tree.copy()
    tree.attrs = tree.attrs | {"text_checksum": _text_checksum(tree)}
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, variable in node.to_dataset(inherit=False).variables.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biuf"
        }
        for node in tree.subtree
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def damaged(path: PathLike, detail: object) -> InputError:
    """Word the error for a file that is not what was saved."""
    return InputError(
        f"{path} is damaged, cut short or not a result file ({detail}). Restore it from a copy, or "
        "run the analysis again."
    )


def read_tree(path: PathLike) -> xr.DataTree:
    """Read a result into memory and close the file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as opened:
            tree = opened.load()
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage through almost any type of exception.
        raise damaged(source, error) from None
    tree.set_close(None)
    version = tree.attrs.get("format_version")
    if version is None or "kind" not in tree.attrs:
        raise InputError(f"{source} was not saved by bayestail. Open it with xarray or ArviZ.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this bayestail reads up to "
            f"{FORMAT_VERSION}. Upgrade bayestail."
        )
    if tree.attrs.pop("text_checksum", None) not in (None, _text_checksum(tree)):
        raise damaged(source, "its settings fail their checksum")
    return tree
