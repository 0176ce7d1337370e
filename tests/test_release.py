"""What every later release must keep: the interface, the stored formats, and the layers."""

import ast
import inspect
import json
import re
import tomllib

import pytest

import ivi_jax as ivi
from ivi_jax.calibration.local.surface_fit import quoted_options, restore_problem, vols_of
from ivi_jax.cli.options import OPTIONS
from ivi_jax.montecarlo.settings import Options
from ivi_jax.quotes.hints import Hints
from tests.support import MODEL, ROOT, command_json

DATA = ROOT / "tests" / "data"
NEW_TERMS = (
    "payment|cash_dividends|rebate|rebate_at|touched|past_fixings|fixing|last_fixing|realised"
    "|elapsed"
)
LAYERS = [
    "cli",
    "desk",
    "calibration",
    "quotes",
    "montecarlo",
    "analytic",
    "request",
    "schemes",
    "products",
    "models",
    "multi_market",
    "market",
    "numerics",
    "runtime",
    "checks",
]


def signature(name, function):
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(shown)}"


def interface():
    for name in ivi.__all__:
        value = getattr(ivi, name)
        if isinstance(value, type) and issubclass(value, BaseException):
            yield f"{name}: {value.__base__.__name__}"
            continue
        yield signature(name, value)
        for member, inner in inspect.getmembers(value) if isinstance(value, type) else ():
            if not member.startswith("_") and isinstance(inner, property):
                yield f"{name}.{member}"
            elif not member.startswith("_") and (
                inspect.isfunction(inner) or inspect.ismethod(inner)
            ):
                yield signature(f"{name}.{member}", inner)
    yield from (f"option {name}" for name in Options.__annotations__)
    yield from (f"hint {name}={value!r}" for name, value in vars(Hints()).items())
    yield from (f"[{each.section}] {each.key} --{each.flag or each.key}" for each in OPTIONS)


def test_the_public_interface_is_pinned():
    """`interface.txt` is what was released, and `interface_since.txt` what has changed since."""
    released = set((DATA / "interface.txt").read_text().splitlines())
    current = [line for line in interface() if line not in released]
    assert current == (DATA / "interface_since.txt").read_text().splitlines()


def test_every_released_call_is_still_allowed():
    """A signature may gain keywords, and leave `steps` to the library. Nothing else may change."""

    def as_released(line):
        line = re.sub(r" (grid|smoothing|sticky)=[^,]+,", "", line)
        line = re.sub(r", (surface=None, repricing=None|quote_date=None)\)$", ")", line)
        line = re.sub(rf", (\*, )?({NEW_TERMS})=(None|0\.0)", lambda x: ", *" * bool(x[1]), line)
        line = line.replace(", *)", ")")
        line = re.sub(r"(budget=\d+), scheme='ivi'", r"\1", line)
        return line.replace("steps=None", "steps" if line.startswith("scheme_") else "steps=32")

    released = set((DATA / "interface.txt").read_text().splitlines())
    assert released - set(map(as_released, interface())) == set()


@pytest.mark.parametrize("name", ["v1", "v2", "v2_lsv", "v3"])
def test_a_calibration_of_each_format_opens_whole(name):
    path = DATA / f"calibration_{name}.json"
    assert ivi.Calibration.load(path).as_dict() == json.loads(path.read_text())


def test_the_method_of_format_2_still_means_the_same():
    """A saved leverage keeps its local vol as spline coefficients, which vegas start from."""
    fit = ivi.Calibration.load(DATA / "calibration_v2_lsv.json")
    problem, coefficients = restore_problem(fit.surface, fit.as_dict()["method"]["local_vol"])
    prices = ivi.pde_price(
        ivi.LocalVol(problem.table(coefficients)), quoted_options(fit.surface), fit.market
    )
    assert vols_of(prices, fit.surface) == pytest.approx(fit.surface.implied_vol, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"coefficients"', '"other"', "method lacks coefficients"),
        ('"anchor"', '"other"', "method lacks anchor"),
        ('"width"', '"breadth"', "unknown key 'breadth' in leverage"),
        ('"implied_vol": [', '"implied_vol": [0.2,', "must broadcast"),
        ('"version": 2', '"version": 4', "this release reads 1 to 3"),
    ],
)
def test_a_damaged_calibration_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "fit.json").write_text(
        (DATA / "calibration_v2_lsv.json").read_text().replace(old, new)
    )
    with pytest.raises(ivi.InputError, match=message):
        ivi.Calibration.load(tmp_path / "fit.json")


def test_a_calibration_of_format_1_says_that_it_has_no_quotes():
    with pytest.raises(ivi.InputError, match="format 1 holds no quotes"):
        ivi.Calibration.load(DATA / "calibration_v1.json").quote_sensitivities()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_of_format_1_opens_whole_also_when_saved_on_windows(tmp_path, encoding):
    text = "# Caf\xe9\n" + (DATA / "config_v1.toml").read_text()
    (tmp_path / "mine.toml").write_text(text, encoding, newline="\r\n")
    result = command_json("price", tmp_path / "mine.toml", "--no-bias")
    assert result["model"] == {"type": "heston", **vars(MODEL)}
    assert result["market"]["rate"] == {"times": [0.5, 2.0], "zero_rates": [0.03, 0.035]}
    assert result["product"]["fixings"] == [0.5, 1.0]
    assert result["simulation"] == {"paths": 1000, "steps": 2, "scheme": "qe", "antithetic": True}
    assert [(row["strike"], row["is_call"]) for row in result["results"]] == [(95, 0), (100, 0)]


def test_a_config_of_format_2_opens_whole():
    written = tomllib.loads((DATA / "config_v2.toml").read_text())
    result = command_json("price", DATA / "config_v2.toml", "--no-bias")
    assert result["product"]["monitoring"] == [0.5, 1.0]
    del written["product"]["dates"]
    for section in ("model", "market", "product", "simulation"):
        assert written[section].items() <= result[section].items()


def imports():
    for path in sorted((ROOT / "ivi_jax").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield (
                        path.relative_to(ROOT).with_suffix("").parts,
                        (prefix + alias.name).split("."),
                    )


def test_imports_point_one_way():
    upward = [
        (source, target)
        for source, target in imports()
        if target[0] == "ivi_jax"
        and not source[1].startswith("__")
        and target[1] != "__version__"
        and LAYERS.index(target[1]) < LAYERS.index(source[1])
    ]
    assert upward == []


def test_no_private_module_of_another_package_is_used():
    foreign = [target for _, target in imports() if target[0] != "ivi_jax"]
    assert ["jax"] in foreign
    assert [target for target in foreign if any(part.startswith("_") for part in target)] == []
