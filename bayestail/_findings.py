"""What a check found, and the warnings that follow from it."""

import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from bayestail._errors import TailWarning


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. Code acts on `code`; `message` is for people, if it failed."""

    code: str
    message: str = ""
    statistic: float = math.nan
    cell: str = ""


def judged(code: str, failed: object, message: str, statistic: float = math.nan) -> Finding:
    """Make a finding that carries the message only if the check failed."""
    return Finding(code, message if failed else "", float(statistic))


def as_warnings(findings: Iterable[Finding]) -> list[TailWarning]:
    """Word each failure once, with the cells that it concerns."""
    concerned: dict[tuple[str, str], list[str]] = {}
    for finding in findings:
        if finding.message:
            concerned.setdefault((finding.code, finding.message), []).append(finding.cell)
    return [
        TailWarning(f"{', '.join(cells)}: {message}" if any(cells) else message, code=code)
        for (code, message), cells in concerned.items()
    ]


def messages(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Give the warnings as text."""
    return tuple(map(str, as_warnings(findings)))


def warn(findings: Iterable[Finding]) -> None:
    """Raise the warnings so that they point at the caller's own line."""
    for warning in as_warnings(findings):
        warnings.warn(warning, skip_file_prefixes=(os.path.dirname(__file__),))
