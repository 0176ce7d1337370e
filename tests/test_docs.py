"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
def test_examples_run_and_give_finite_numbers(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    printed, runs = [], []
    scope = {"print": lambda *values: printed.extend(values), "__name__": __name__}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, scope)
        elif language == "toml":
            (tmp_path / "example.toml").write_text(text)
            runs.append(command("price", "example.toml", "--no-bias"))
        else:
            lines = map(shlex.split, text.splitlines())
            runs += [command(*words[1:]) for words in lines if words[0] == "ivi-jax"]
    numbers = [leaf for leaf in jax.tree.leaves(printed) if not isinstance(leaf, str)]
    assert numbers or runs
    assert all(np.isfinite(number).all() for number in numbers)
    assert [(run.status, "ivi-jax:" in run.err) for run in runs] == [(0, False)] * len(runs)


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name}: {link}"
            heading = f"# {anchor.replace('-', ' ')}\n"
            assert not anchor or heading in target.read_text().lower(), f"{page.name}: {link}"
    listed = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in ivi.__all__ if f"`{name}`" not in listed] == []
