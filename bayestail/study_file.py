"""The format of a study file, and the starter studies."""

import datetime
import tomllib
import types
import typing
from pathlib import Path
from typing import Any

import pydantic
from pydantic import BaseModel, ConfigDict

from bayestail._errors import InputError, unknown_choice

type Moment = int | str | datetime.date
type Priors = dict[str, str]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *apart_from: str) -> dict[str, Any]:
        """List the keys that the file sets, so that the rest take the library's defaults."""
        return self.model_dump(exclude_unset=True, exclude=set(apart_from))


class DataTable(_Table):
    """Where the losses are, and the options of `read_losses`."""

    file: str
    column: str | None = None
    date: str | None = None
    group: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    flip_sign: bool = False
    short_rows: str | None = None
    skip_rows: list[int] = []
    keep_rows: list[int] = []
    censored_at: float | None = None


class ModelTable(_Table):
    """The arguments that `fit` and `allocate_capital` share."""

    family: str = "dual"
    threshold: float | str | dict[str, float | str] | None = None
    priors: Priors | None = None
    levels: list[float] | None = None
    sampler: str | None = None
    draws: int | None = None
    chains: int | None = None


class BoundTable(_Table):
    """H, and why."""

    value: float | str | dict[str, float | str]
    rationale: str


class CapitalTable(_Table):
    """The further arguments of `allocate_capital`."""

    pooling: bool | str | None = None
    frequency: str | dict[str, str] | None = None
    trend: bool | dict[str, bool] | None = None
    period: float | list[Moment] | None = None
    dependence: str = "independent"
    correlation: float | dict[str, dict[str, float]] | None = None
    degrees_of_freedom: float | None = None
    scenarios: int | None = None
    backtest_until: Moment | None = None


class CellTable(_Table):
    """A cell known by published parameters."""

    rate: float
    xi: float
    threshold: float
    sigma: float | None = None


class SensitivityTable(_Table):
    """The arguments of `sensitivity_study`."""

    priors: dict[str, Priors] | None = None
    upper_bounds: list[float | str] | None = None
    thresholds: list[float | str] | None = None
    families: list[str] | None = None
    parts: list[str] | None = None
    levels: list[float] | None = None
    draws: int | None = None


class Study(_Table):
    """A whole study file."""

    title: str = ""
    units: str = ""
    seed: int | None = None
    ci_prob: float | None = None
    data: DataTable | None = None
    model: ModelTable = ModelTable()
    upper_bound: BoundTable | None = None
    capital: CapitalTable | None = None
    cells: dict[str, CellTable] | None = None
    sensitivity: SensitivityTable | None = None


def _table_type(annotation: Any) -> Any:
    if (
        isinstance(annotation, type)
        and not isinstance(annotation, types.GenericAlias)
        and issubclass(annotation, _Table)
    ):
        return annotation
    return next(filter(None, map(_table_type, typing.get_args(annotation))), None)


_TABLES = {
    name: table
    for name, field in Study.model_fields.items()
    if (table := _table_type(field.annotation))
}


def _explain(problem: Any) -> str:
    place = [str(part) for part in problem["loc"]]
    depth = (
        0
        if len(place) == 1 or place[0] not in _TABLES
        else 2
        if place[0] == "cells" and len(place) > 2
        else 1
    )
    where, key = f" in [{'.'.join(place[:depth])}]" if depth else "", place[depth]
    if problem["type"] == "extra_forbidden":
        homes = [
            f"[{name}]"
            for name, table in _TABLES.items()
            if key in table.model_fields and name != "cells"
        ]
        if homes := homes or (
            ["the top of the file, before any table"] if key in Study.model_fields else []
        ):
            return f"The key {key!r}{where} is misplaced. Move it to {' or '.join(homes)}."
        return str(
            unknown_choice(f"key{where}", key, (_TABLES[place[0]] if depth else Study).model_fields)
        )
    if problem["type"] == "missing":
        return f"The key {key!r} is missing{where}. Add it."
    if problem["type"] == "model_type":
        return (
            f"{key!r} must be a table. Write [{key}] on a line of its own, with its keys under it."
        )
    return f"The key {key!r}{where} has the value {problem['input']!r}. {problem['msg']}."


def parse_study(content: bytes, name: str) -> Study:
    """Check a study file. Every fault in its keys is reported at once."""
    try:
        study = Study.model_validate(
            tomllib.loads(
                content.decode(
                    "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
                )
            )
        )
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Text needs quotes, and a Windows path single ones."
        ) from None
    except pydantic.ValidationError as error:
        # A value that fits no member of a union is reported once for each of them.
        faults = {
            problem["loc"][: 3 if problem["loc"][0] == "cells" else 2]: problem
            for problem in reversed(error.errors())
        }
        raise InputError(
            f"{name}: " + "\n".join(map(_explain, reversed(faults.values())))
        ) from None
    if (study.data is None) == (not study.cells):
        raise InputError(
            f"{name} needs either [data] with losses, or [cells.NAME] tables with published "
            "parameters."
        )
    if study.upper_bound and not study.upper_bound.rationale.strip():
        raise InputError(
            f"{name}: the rationale in [upper_bound] is empty. Say why no loss can be larger."
        )
    if "upper_bound" in (study.model.priors or {}):
        raise InputError(
            f"{name}: give the prior of H as the value in [upper_bound], with its rationale."
        )
    return study


def starters() -> dict[str, Path]:
    """List the studies that ship with the package: inside it in a wheel, beside it in a clone."""
    package = Path(__file__).parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
