"""The code in the README and the manual runs, and the manual is whole."""

import re
import shlex
from pathlib import Path

import pytest
from write_docs import api_reference

import bayestail as bt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|sh|toml)\n(.*?)^```",
        page.read_text(encoding="utf-8"),
        re.DOTALL | re.MULTILINE,
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_code_runs(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("page.toml").write_text(code, encoding="utf-8")
            bt.run_study("page.toml", "page", progressbar=False)
        else:
            # Continuous integration itself runs the `make` and `pip` lines, and the long study.
            for line in code.splitlines():
                if line.startswith("bayestail ") and "simulated-bank" not in line:
                    assert command(*shlex.split(line, comments=True)[1:])[0] == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#\s]+)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                "^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == api_reference(), (
        "Run `make docs`."
    )


def test_notebooks_are_stored_with_their_outputs_and_are_small():
    notebooks = list((ROOT / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 5
    for notebook in notebooks:
        text = notebook.read_text(encoding="utf-8")
        assert "image/png" in text
        assert notebook.stat().st_size < 1e6
        assert not re.search(r"\b(bt|fit|capital|study)\._", text)
