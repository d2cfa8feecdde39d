"""Work in parts: blocks, and independent tasks here or on an executor, with progress."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from bayestail._errors import InputError

_SECONDS_BETWEEN_LINES = 5.0


def blocks(count: int, size: int) -> Iterator[slice]:
    """Split `count` items into consecutive blocks of `size`, or of one if that is less."""
    step = max(1, size)
    return (slice(first, first + step) for first in range(0, count, step))


def with_progress[T](items: Iterable[T], total: int, label: str | None) -> Iterator[T]:
    """Pass items through, showing progress on standard error unless `label` is None."""
    if label is None:
        yield from items
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, label, total, console=Console(stderr=True), transient=True)
    else:
        # A log or a notebook cannot redraw a bar, so it gets a line now and then.
        last = time.monotonic()
        for done, item in enumerate(items, start=1):
            if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)
                last = time.monotonic()
            yield item


def run_tasks[T, R](
    function: Callable[[T], R], tasks: Sequence[T], executor: Any = None, label: str | None = None
) -> list[R]:
    """Apply a function to each task and return the results in order.

    `executor` is None, a `concurrent.futures` executor or a Dask client. Each task must carry
    its own seed, so that the results do not depend on where it ran.
    """
    if executor is None:
        return list(with_progress(map(function, tasks), len(tasks), label))
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    futures = [executor.submit(function, task) for task in tasks]
    try:
        return list(with_progress((future.result() for future in futures), len(tasks), label))
    finally:
        for future in futures:
            future.cancel()
