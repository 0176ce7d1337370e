"""The examples in the README and the docs print what they say, and their links lead somewhere."""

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
from experiments.manual import PAGES, publish, table
from tests.desk.test_conventions import local_fit
from tests.oracles.local_vol import by_backward_equation
from tests.support import ROOT, command, flat, slow, validation

RELEASED = sorted((ROOT / "tests" / "data").glob("programs_*.md"))
TIERS = dict.fromkeys(["README", "architecture"], pytest.param)
TIERS |= dict.fromkeys(["guide", "local", "several", "trades", "programs_0_2"], validation)
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = r"-?\d+(?:\.\d+)?"


@pytest.mark.parametrize(
    "page",
    [
        TIERS.get(page.stem, slow)(page)
        for page in [*PAGES, *RELEASED]
        if BLOCK.search(page.read_text())
    ],
    ids=lambda page: page.stem,
)
def test_examples_print_the_numbers_in_their_comments(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    printed = []

    def check_print(*values):
        printed.append(line := text.splitlines()[inspect.currentframe().f_back.f_lineno - 1])
        numbers, errors = np.hstack([_with_errors(value) for value in values])
        shown, units = _shown(line)
        assert np.isfinite(numbers).all()
        assert len(shown) or page in RELEASED, f"{line} shows none of {numbers}"
        misses = abs(numbers[: len(shown)] - shown) - 4 * errors[: len(shown)]
        assert (misses <= units).all(), f"{line} prints {numbers}"

    def check_command(line):
        printed.append(run := command(*shlex.split(line, comments=True)[1:]))
        assert (run.status, "ivi-jax:" in run.err) == (0, False), run.err
        numbers = np.array(re.findall(NUMBER, run.out.replace(",", "")), float)
        for number, unit in zip(*_shown(line), strict=True):
            assert abs(numbers - number).min() <= unit, f"{line} prints {run.out}"

    scope = {"print": check_print, "__name__": __name__}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, scope)
        elif language == "toml":
            (tmp_path / "example.toml").write_text(text)
            check_command("ivi-jax price example.toml --no-bias")
        else:
            for line in re.findall("^ivi-jax .*", text, re.MULTILINE):
                check_command(line)
    assert printed


@pytest.mark.validation
def test_the_guide_quotes_its_notes_price_by_finite_differences():
    fit = local_fit("synthetic")
    note = ivi.Autocallable([0.25, 0.5, 0.75, 1.0], trigger=4000, coupon=0.02, protection=3200)
    (shown,) = re.findall(f"differences give ({NUMBER})", (ROOT / "docs" / "guide.md").read_text())
    assert by_backward_equation(fit.model, note, fit.market) == pytest.approx(
        float(shown), abs=1e-5
    )


def _shown(line):
    """The numbers with which the line's comment begins, and the last digit's unit in each."""
    words = re.findall(NUMBER, re.match(r"[-\d., (]*", line.partition("  # ")[2])[0])
    return np.array(words, float), np.array([0.1 ** len(x.partition(".")[2]) for x in words])


def _with_errors(value):
    """Two rows: the numbers in a printed value, and their standard errors."""
    each = value if isinstance(value, list) else [value]
    if all(isinstance(x, ivi.Estimate | ivi.ToleranceEstimate) for x in each):
        return np.array([flat([x[part] for x in each]) for part in (0, 1)])
    leaves = [x for x in jax.tree.leaves(value) if not isinstance(x, str)]
    return np.outer([1, 0], flat([*leaves, np.empty(0)]))


def test_every_measured_table_has_been_written():
    for page in PAGES:
        assert re.findall(r"<!-- make .* -->\n(?!\S)", page.read_text()) == [], page.name


def test_publishing_replaces_just_the_marked_table(tmp_path):
    (page := tmp_path / "page.md").write_text("a\n\n<!-- make x: y -->\n| old |\n| 1 |\n\n| b |\n")
    publish("make x", "y", table(["new"], [["2"]]), [page])
    assert page.read_text() == "a\n\n<!-- make x: y -->\n| new |\n|---|\n| 2 |\n\n| b |\n"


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
