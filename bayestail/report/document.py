"""What a report holds, whatever its format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bayestail._display import Table, priced
from bayestail.capital.backtest.result import Backtest
from bayestail.sensitivity.result import Sensitivity


@dataclass(frozen=True)
class Extras:
    """What the user adds to a result in its report."""

    title: str = ""
    units: str = ""
    rationale: str = ""
    sensitivity: Sensitivity | None = None
    backtest: Backtest | None = None
    study_sha256: str = ""


@dataclass(frozen=True)
class Picture:
    """A figure, drawn only if the format shows it. `draw` fills an empty matplotlib figure."""

    caption: str
    size: tuple[float, float]
    draw: Callable[[Any], object]


@dataclass(frozen=True)
class Subheading:
    """A heading inside a section."""

    text: str


type Block = str | Table | Picture | Subheading


@dataclass(frozen=True)
class Section:
    """A titled part of the report."""

    title: str
    blocks: Sequence[Block]
    has_amounts: bool = True


@dataclass(frozen=True)
class KeyFigure:
    """A number on the first screen, with how sure it is."""

    label: str
    value: str
    details: Sequence[str]


@dataclass(frozen=True)
class Summary:
    """The first screen: how much, how sure, what drives it and what to distrust."""

    scope: str
    key_figures: Sequence[KeyFigure]
    drivers_title: str
    drivers: Sequence[str]
    distrust: Sequence[str]
    disclaimer: str
    shares: Sequence[tuple[str, str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Document:
    """A whole report."""

    title: str
    summary: Summary
    sections: Sequence[Section]

    def in_prices_of(self, year: int | None) -> "Document":
        """Say which year's prices these are, on the first screen and on each table of figures."""
        if not year:
            return self
        summary = replace(self.summary, scope=f"{self.summary.scope} Prices are those of {year}.")
        sections = [
            replace(each, blocks=priced(each.blocks, year)) if each.has_amounts else each
            for each in self.sections
        ]
        return Document(self.title, summary, sections)

    def tables(self) -> Iterator[Table]:
        """List the tables in order."""
        blocks = (block for section in self.sections for block in section.blocks)
        return (block for block in blocks if isinstance(block, Table))
