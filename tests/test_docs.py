"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import inspect
import os
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import ROOT, command, slow, validation

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = ROOT / "tests" / "data" / "programs_0_1.md"
TIERS = dict.fromkeys(["README", "architecture"], pytest.param)
TIERS |= dict.fromkeys(["guide", "local", "several", "trades"], validation)
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        TIERS.get(page.stem, slow)(page)
        for page in [*PAGES, RELEASED]
        if BLOCK.search(page.read_text())
    ],
    ids=lambda page: page.stem,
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


@pytest.mark.parametrize("name", ivi.__all__)
def test_a_docstring_names_every_argument_and_has_an_example(name):
    value = getattr(ivi, name)
    is_error = isinstance(value, type) and issubclass(value, Exception)
    arguments = [] if is_error else inspect.signature(value).parameters
    unnamed = [
        x for x in arguments if x[0] != "_" and not re.search(rf"\b{x}\b", value.__doc__, re.I)
    ]
    assert unnamed == []
    assert ">>> " in value.__doc__
    assert isinstance(value, type) or "Returns:" in value.__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", ivi.__all__)
def test_a_docstrings_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(ivi.__doc__.partition("begin from:")[2]), scope := {})
    example = doctest.DocTestParser().get_doctest(getattr(ivi, name).__doc__, scope, name, None, 0)
    results = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    ivi.enable_cache(Path(os.environ["XDG_CACHE_HOME"], "ivi-jax"))  # One example moves it.
    assert (results.failed, results.attempted > 0) == (0, True)


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name}: {link}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [x.replace(" ", "-").replace("'", "") for x in headings], link
    listed = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in ivi.__all__ if f"`{name}`" not in listed] == []
