"""What every later release must keep: the interface, the stored formats, and the layers."""

import ast
import functools
import inspect
import json
import tomllib

import pytest

import ivi_jax as ivi
from ivi_jax.calibration.local.surface_fit import quoted_options, restore_problem, vols_of
from ivi_jax.cli.options import OPTIONS
from ivi_jax.montecarlo.settings import Options
from ivi_jax.quotes.hints import Hints
from tests.support import MODEL, ROOT, command_json

DATA = ROOT / "tests" / "data"
RELEASES = "interface.txt", "interface_0_2.txt"  # Each has what was new in its release.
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


@functools.cache
def released():
    return [line for name in RELEASES for line in (DATA / name).read_text().splitlines()]


def test_the_public_interface_is_pinned():
    """`interface_since.txt` has what has changed since the last release."""
    changed = [line for line in interface() if line not in released()]
    assert changed == (DATA / "interface_since.txt").read_text().splitlines()


def parameters(line):
    """A signature's positional names in order, and the default of each name, or None."""
    text = line[line.index("(") :].replace("<factory>", "...")
    arguments = ast.parse(f"def _{text}: ...").body[0].args
    positional = [x.arg for x in arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    names = positional + [x.arg for x in arguments.kwonlyargs]
    each = zip(names, defaults + arguments.kw_defaults, strict=True)
    rest = {"**": "{}"} if arguments.kwarg else {}
    return positional, {name: x and ast.unparse(x) for name, x in each} | rest


def is_retuned(line, name, default):
    """The released defaults that have changed. Each sets how a result is found, not what it is."""
    is_leverage = line.startswith("calibrate_leverage(")
    retuned = [("steps", "None")] + is_leverage * [("paths", str(2**18))]
    return (name, default) in retuned


def allows(new, old):
    """Whether each call of the signature `old` is one of `new`, with the same meaning."""
    (order, defaults), (old_order, old_defaults) = parameters(new), parameters(old)

    def is_kept(name, default):
        if name not in defaults or default is None:
            return name in defaults
        own = (defaults[name] or "").replace(", cash_dividends=None", "")
        return default in (own, defaults[name]) or is_retuned(new, name, own)

    return (
        order[: len(old_order)] == old_order
        and all(defaults[name] for name in defaults.keys() - old_defaults.keys())
        and all(is_kept(*each) for each in old_defaults.items())
    )


def test_every_released_call_is_still_allowed():
    current = {line.partition("(")[0]: line for line in interface()}
    for line in released():
        now = current[line.partition("(")[0]]
        assert now == line or allows(now, line), line


@pytest.mark.parametrize("new", ["a, c=1", "b, a, c=1", "a, b, c=2", "a, b, c", "a, b, c=1, *, d"])
def test_a_break_of_a_signature_would_be_seen(new):
    assert allows("f(a, b=0, c=1, *, d=2)", "f(a, b, c=1)")
    assert not allows(f"f({new})", "f(a, b, c=1)")


@pytest.mark.parametrize("name", ["steps", "paths"])
def test_a_new_default_size_would_be_seen(name):
    assert not allows(f"f({name}=262144)", f"f({name}=64)")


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


def test_a_config_of_format_3_opens_whole(monkeypatch):
    monkeypatch.chdir(DATA)
    written = tomllib.loads((DATA / "config_v3.toml").read_text())
    result = command_json("price", "config_v3.toml", "--no-bias")
    assets, product = result["assets"], result["product"]
    assert list(assets["fits"]) == ["WEST", "EAST"]
    assert (assets["correlation"][0], assets["vol_correlation"][0]) == ([1, 0.6], [1, 0.4])
    assert (assets["fx_vols"], assets["fx_correlations"]) == ([0, 0.1], [0, -0.3])
    assert assets["rate"] == written["assets"]["paying_rate"]
    terms = product["product"] | {"on": product["type"], "references": product["references"]}
    assert written["product"].items() <= terms.items()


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
