"""A variable of a Dataset that is computed when it is first read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from bayestail._arguments import Floats


class _Deferred(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], Floats]) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(float), compute

    @cached_property
    def _values(self) -> Floats:
        return self._compute()

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return _Deferred(self.shape, self._compute)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._values.__getitem__
        )


def deferred(shape: tuple[int, ...], compute: Callable[[], Floats]) -> Any:
    """Make the data of a variable that takes no time and no memory unless someone reads it."""
    return indexing.LazilyIndexedArray(_Deferred(shape, compute))
