"""The format of a study file, and the starter studies."""

import itertools
import re
import tomllib
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pydantic
from pydantic import BaseModel, ConfigDict

from bayestail._errors import InputError, unknown_choice
from bayestail._limits import check_limit
from bayestail._options import Offer, offer
from bayestail.capital.cover.layer import Layer
from bayestail.capital.model.dependence import Dependence
from bayestail.capital.options import CapitalOptions, Moment
from bayestail.data.options import Options
from bayestail.data.recorded.recording import Recording
from bayestail.inference.options import Settings, TailOptions
from bayestail.inference.priors.judgement import Judgement
from bayestail.sensitivity.options import Alternatives
from bayestail.tails.families import known_parameters

_TEXT_OR_COMMENT = r"""(?s)"{3}.*?"{3}|'{3}.*?'{3}|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*"""


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *apart_from: str) -> dict[str, Any]:
        """List the keys that the file sets, so that the rest take the library's defaults."""
        return self.model_dump(exclude_unset=True, exclude=set(apart_from))


def _table(*offers: Offer[Any], **own_keys: Any) -> Any:
    """Make a table whose keys are its own and the offered options."""
    options = [option for each in offers for option in each.written().options]
    keys: dict[str, Any] = {option.name: (option.written, None) for option in options}
    return pydantic.create_model("Table", __base__=_Table, **keys | own_keys)


_PUBLISHED = {name: (float, None) for name in known_parameters() if name != "upper_bound"}
_BOUND = next(each.written for each in offer(TailOptions).options if each.name == "upper_bound")
_OWN_RECORDINGS = types.GenericAlias(dict, (str, _table(offer(Recording))))
TABLES: dict[str, Any] = {
    "data": _table(offer(Options), file=str, censored_at=(float, None)),
    "recording": _table(offer(Recording), cells=(_OWN_RECORDINGS, None)),
    "model": _table(offer(TailOptions, ["upper_bound"]), offer(Settings, ["random_seed"])),
    "upper_bound": _table(value=_BOUND, rationale=str, range=(list[float], None)),
    "capital": _table(
        offer(CapitalOptions),
        offer(Dependence),
        backtest_until=(Moment, None),
        backtest_rolling=(bool, False),
        stress=(float, None),
    ),
    "cells": _table(rate=float, threshold=float, **_PUBLISHED),
    "judgements": _table(offer(Judgement), amount=float),
    "layers": _table(offer(Layer)),
    "sensitivity": _table(offer(Alternatives)),
}
_CELLS = types.GenericAlias(dict, (str, TABLES["cells"]))
_LISTS = {
    name: (types.GenericAlias(list, (TABLES[name],)), None) for name in ("judgements", "layers")
}
Study = _table(
    title=(str, ""),
    units=(str, ""),
    seed=(int, None),
    ci_prob=(float, None),
    previous=(str, None),
    **{name: (table, None) for name, table in TABLES.items()}
    | {"model": (TABLES["model"], TABLES["model"]()), "cells": (_CELLS, None)}
    | _LISTS,
)


def _depth(place: Sequence[Any]) -> int:
    """Count the names of tables that lead to a key."""
    if tuple(place[:2]) == ("recording", "cells") and len(place) > 3:
        return 3
    if place[0] in ("cells", *_LISTS) and len(place) > 2:
        return 2
    return int(len(place) > 1 and place[0] in TABLES)


def _explain(problem: Any) -> str:
    place = [str(part) for part in problem["loc"]]
    depth = _depth(place)
    where = f" in [{'.'.join(place[:depth])}]" if depth else ""
    if place[0] in _LISTS and depth == 2:
        where = f" in [[{place[0]}]] number {int(place[1]) + 1}"
    key = place[depth]
    if problem["type"] == "list_type" and key in _LISTS:
        return f"Write [[{key}]], with double brackets, above the keys of each one."
    if problem["type"] == "extra_forbidden":
        homes = [
            f"[[{name}]]" if name in _LISTS else f"[{name}]"
            for name, table in TABLES.items()
            if key in table.model_fields and name != "cells"
        ]
        if not homes and key in Study.model_fields:
            homes = ["the top of the file, before any table"]
        # A layer has `cells` and a judgement a `cell`, and the one is a slip for the other.
        is_slip = place[0] in _LISTS and key in ("cell", "cells")
        if homes and not is_slip:
            return f"The key {key!r}{where} is misplaced. Move it to {' or '.join(homes)}."
        table = TABLES[place[0]] if depth else Study
        return str(unknown_choice(f"key{where}", key, table.model_fields))
    if problem["type"] == "missing":
        return f"The key {key!r} is missing{where}. Add it."
    if problem["type"] == "model_type":
        return f"{key!r} must be a table. Write [{key}] on a line of its own, above its keys."
    return f"The key {key!r}{where} has the value {problem['input']!r}. {problem['msg']}."


def _nesting(text: str) -> int:
    """Measure the depth of brackets and dotted keys, on which the TOML parser has no limit."""
    bare = re.sub(_TEXT_OR_COMMENT, "x", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (part.count(".") for part in re.split(r"[=,\n]", bare))
    return max(itertools.chain(itertools.accumulate(steps), dots))


def parse_study(content: bytes, name: str) -> Any:
    """Check a study file. Every fault in its keys is reported at once."""
    try:
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        check_limit("study", len(content), name)
        check_limit("nesting", _nesting(text := content.decode(encoding)), f"The nesting of {name}")
        study = Study.model_validate(tomllib.loads(text))
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Text needs quotes, and a Windows path single ones."
        ) from None
    except pydantic.ValidationError as error:
        # A value that fits no member of a union is reported once for each of them.
        faults = {
            problem["loc"][: max(_depth(problem["loc"]), 1) + 1]: problem
            for problem in reversed(error.errors())
        }
        raise InputError(
            f"{name}: " + "\n".join(map(_explain, reversed(faults.values())))
        ) from None
    check_limit("cells", len(study.cells or ()), f"The number of cells in {name}")
    if (study.data is None and not study.judgements) == (not study.cells):
        raise InputError(
            f"{name} needs either [data] with losses, [[judgements]], or both; or else "
            "[cells.NAME] tables with published parameters."
        )
    if study.layers and study.data and study.capital is None:
        raise InputError(f"{name}: [[layers]] are taken off a year's total. Add a [capital] table.")
    if study.cells and study.recording:
        raise InputError(f"{name}: [recording] has no effect on published parameters. Remove it.")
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
    package = Path(__file__).parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
