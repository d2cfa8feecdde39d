"""Write the API reference from the docstrings, and the README's figure."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import bayestail as bt

DOCS = Path(__file__).parent.parent / "docs"


def signature(function: Any) -> str:
    """Write the parameters and their defaults, without the types."""
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def is_built_by_users(cls: type) -> bool:
    """Tell the classes that users construct from the results that they are handed."""
    return not inspect.isabstract(cls) and issubclass(
        cls,
        bt.tails.TailLaw
        | bt.Prior
        | bt.Recording
        | bt.Judgement
        | bt.Layer
        | bt.diagnostics.RecordLaw
        | bt.diagnostics.HiddenMomentLaw,
    )


def public_objects(module: ModuleType = bt, prefix: str = "bt") -> Iterator[tuple[str, str, Any]]:
    """List each public name with its signature, which is empty if it is not called."""
    members = {name: getattr(module, name) for name in module.__all__ if not name.startswith("_")}
    for name, member in sorted(
        members.items(), key=lambda item: (inspect.ismodule(item[1]), item[0].lower())
    ):
        path = f"{prefix}.{name}"
        if inspect.ismodule(member):
            yield path, "", member
            yield from public_objects(member, path)
        elif not inspect.isclass(member):
            yield path, signature(member), member
        elif module is bt.distributions:
            yield (
                path,
                f"(name, {', '.join(getattr(bt.tails, name).parameter_names)}, **kwargs)",
                member,
            )
        else:
            yield path, signature(member) if is_built_by_users(member) else "", member
            for key, value in vars(member).items():
                if not key.startswith("_") and isinstance(value, property | cached_property):
                    yield f"{path}.{key}", "", value
                elif not key.startswith("_") and inspect.isroutine(value):
                    yield f"{path}.{key}", signature(getattr(member, key)), getattr(member, key)


def as_markdown(docstring: str) -> str:
    """Turn numpydoc's sections into lists and code blocks."""
    text, *sections = re.split(r"\n*^(\w+)\n-{4,}\n", docstring, flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text += f"\n\n```pycon\n{body.strip()}\n```"
        else:
            entries = re.findall(r"^(\S.*)\n((?: .*\n?)+)", body, flags=re.MULTILINE)
            text += f"\n\n{title}:\n" + "".join(
                f"\n- `{name}`: {' '.join(rest.split())}" for name, rest in entries
            )
    return text


def api_reference() -> str:
    """Write the page."""
    parts = [
        "# API reference\n\nWritten from the docstrings by `make docs`, with `import bayestail "
        "as bt`."
    ]
    for path, parameters, member in public_objects():
        depth = 1 + path.count(".")
        call = "\n".join(
            textwrap.wrap(
                path.rpartition(".")[2] + parameters,
                96,
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
        )
        parts += [
            f"{'#' * depth} {path}",
            *([f"```text\n{call}\n```"] if parameters else []),
            as_markdown(inspect.cleandoc(member.__doc__)),
        ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_reference(), encoding="utf-8")
    fit = bt.fit(bt.load_example("health-breaches")["loss"], 10_000, 3.2e8, random_seed=1)
    fit.plot_tail().set_xlabel("People affected by one breach").figure.savefig(
        DOCS / "tail.png", dpi=110
    )
