"""Progress on standard error. A `label` of None shows none.

Steps may nest. The clock is the outermost one's, so that a run of short steps shows too.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_SECONDS_TO_FIRST_LINE, _SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_FRAMES = 2.0, 5.0, 0.2
_running = threading.local()


@dataclass(eq=False)
class _Step:
    label: str
    total: int | None
    done: int = 0

    def advance(self) -> None:
        self.done += 1

    def __str__(self) -> str:
        return f"{self.label}: {self.done:,} of {self.total:,}" if self.total else f"{self.label}…"


def _draw_bar(steps: list[_Step], ended: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        shown, task = None, None
        while True:
            if (step := steps[-1]) is not shown:
                if task is not None:
                    bar.remove_task(task)
                shown, task = step, bar.add_task(step.label, total=step.total)
            assert task is not None
            bar.update(task, completed=step.done)
            if ended.wait(_SECONDS_BETWEEN_FRAMES):
                return


def _report(steps: list[_Step], ended: threading.Event) -> None:
    if sys.stderr.isatty():
        if not ended.wait(_SECONDS_BETWEEN_FRAMES):
            _draw_bar(steps, ended)
        return
    # A log or a notebook cannot redraw a bar, so it gets a line now and then.
    seconds = _SECONDS_TO_FIRST_LINE
    while not ended.wait(seconds):
        print(steps[-1], file=sys.stderr, flush=True)
        seconds = _SECONDS_BETWEEN_LINES


@contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Show that a step is running, and give the function that counts one of its items."""
    step, steps = _Step(label or "", total), getattr(_running, "steps", None)
    if label is None:
        yield step.advance
    elif steps:
        steps.append(step)
        try:
            yield step.advance
        finally:
            steps.remove(step)
    else:
        _running.steps, ended = [step], threading.Event()
        reporter = threading.Thread(target=_report, args=(_running.steps, ended), daemon=True)
        reporter.start()
        try:
            yield step.advance
        finally:
            _running.steps = None
            ended.set()
            reporter.join()


def with_progress[T](items: Iterable[T], total: int, label: str | None) -> Iterator[T]:
    """Pass items through, and count each once it has been dealt with."""
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance()
