"""Progress on standard error. A `label` of None shows none."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_SECONDS_TO_FIRST_LINE, _SECONDS_BETWEEN_LINES = 2.0, 5.0

type Advance = Callable[[], None]


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _lines(label: str, total: int | None) -> Iterator[Advance]:
    """Print by the clock, so that one long item shows as well as many short ones."""
    done, stream, ended = 0, sys.stderr, threading.Event()

    def advance() -> None:
        nonlocal done
        done += 1

    def report() -> None:
        seconds = _SECONDS_TO_FIRST_LINE
        while not ended.wait(seconds):
            line = f"{label}: {done:,} of {total:,}" if total else f"{label}…"
            print(line, file=stream, flush=True)
            seconds = _SECONDS_BETWEEN_LINES

    (reporter := threading.Thread(target=report, daemon=True)).start()
    try:
        yield advance
    finally:
        ended.set()
        reporter.join()


@contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Advance]:
    """Show that a step is running, and give the function that counts one of its items."""
    if label is None:
        yield lambda: None
        return
    # A log or a notebook cannot redraw a bar, so it gets a line now and then.
    with (_bar if sys.stderr.isatty() else _lines)(label, total) as advance:
        yield advance


def with_progress[T](items: Iterable[T], total: int, label: str | None) -> Iterator[T]:
    """Pass items through, and count each once it has been dealt with."""
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance()
