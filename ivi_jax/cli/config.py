"""Config files and flags, merged into one table of sections."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

from ivi_jax.calibration.result import Calibration
from ivi_jax.calibration.saved import LARGEST_FILE
from ivi_jax.checks.data import field_names
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import decode, read_bytes
from ivi_jax.checks.rules import require_known, require_type
from ivi_jax.cli.options import OPTIONS, Option, numbers
from ivi_jax.models import MODELS
from ivi_jax.models.base import number_fields
from ivi_jax.products import PRODUCTS
from ivi_jax.request.records import as_record

Config = dict[str, dict[str, Any]]

STRUCK_ON_SPOT = (
    "european",
    "digital",
    "asian",
    "barrier",
    "double-barrier",
    "american",
    "bermudan",
)

# A key that is given removes these from earlier configs, since it says the same in another way.
_REPLACES = {
    "dates": ("fixings", "monitoring", "times"),
    "fixings": ("dates", "maturity"),
    "monitoring": ("dates",),
    "times": ("dates", "maturity"),
    "closes": ("correlation",),
    "correlation": ("closes",),
}
_VERSIONS = 1, 2, 3  # Of the config format. Each only adds keys and types, so all are read alike.
_CASES = ("case1", "case2", "case3")
_SECTIONS = list(dict.fromkeys(option.section for option in OPTIONS))
_TYPES: dict[str, dict[str, Any]] = {"model": MODELS, "product": PRODUCTS}


def all_options() -> list[Option]:
    """`OPTIONS`, and one for each field of a listed model that has none there."""
    described = {option.key for option in OPTIONS if option.section == "model"}
    fields = {name: label for label, kind in MODELS.items() for name in number_fields(kind)}
    more = [Option("model", name, numbers, label) for name, label in fields.items()]
    return [*OPTIONS, *(option for option in more if option.key not in described)]


def load_config(arguments: argparse.Namespace) -> Config:
    """Merge the named configs in order, and then the flags."""
    flags: Config = {section: {} for section in _SECTIONS}
    for name, value in vars(arguments).items():
        section, dot, key = name.partition(".")
        if dot and value is not None:
            is_table = isinstance(value, list) and all(isinstance(x, tuple) for x in value)
            if is_table and len(dict(value)) < len(value):
                raise InputError(f"--{key} gives one name twice")
            flags[section][key] = dict(value) if is_table else value
    if cash := flags["market"].get("cash_dividends"):
        flags["market"]["cash_dividends"] = {"times": list(cash), "amounts": list(cash.values())}
    if isinstance(files := flags["quotes"].get("cash_dividends"), list):
        if len(files) > 1:
            raise InputError("--cash-dividends takes one file, or DATE=AMOUNT for each ex-date")
        flags["quotes"]["cash_dividends"] = files[0]
    config: Config = {section: {} for section in _SECTIONS}
    for layer in [*map(_read, arguments.configs), flags]:
        for section, values in layer.items():
            config[section] = _override(section, config[section], values)
    return config


def _override(section: str, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Merge a section. Old keys stay, unless new ones replace them or change what they mean."""
    kinds, name = _TYPES.get(section, {}), new.get("type")
    before = old.get("type", next(iter(kinds), None))
    if isinstance(name, str) and name in kinds and name != before:
        kept = {*field_names(kinds[name]), "maturity", "on", "references", "weights"}
        kept |= {"dates", "fixings"} if "dates" in kept else set()
        kept |= {"dates"} if kept & {"fixings", "monitoring"} else set()
        kept -= set() if name in STRUCK_ON_SPOT and before in STRUCK_ON_SPOT else {"strike"}
        old = {key: value for key, value in old.items() if key in kept}
    replaced = {key for given in new for key in _REPLACES.get(given, ())}
    return {key: value for key, value in old.items() if key not in replaced} | new


def saved_fit(arguments: argparse.Namespace) -> Calibration | None:
    """The last saved calibration among the configs."""
    fits = [config for config in map(_open, arguments.configs) if isinstance(config, Calibration)]
    return fits[-1] if fits else None


def _open(source: str) -> Calibration | str:
    path = _case_path(source) if source in _CASES else Path(source)
    if not path.exists():
        raise InputError(f"no file {source}; the built-in configs are {', '.join(_CASES)}")
    text = decode(read_bytes(path, LARGEST_FILE), source)[0]
    return Calibration.load(path) if text.lstrip().startswith("{") else text


def _read(source: str) -> Config:
    if isinstance(text := _open(source), Calibration):
        return {"model": as_record(text.model), "market": as_record(text.market)}
    try:
        config = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ". Quotes go to ivi-jax calibrate first" * (not source.endswith(".toml"))
        raise InputError(f"{source} is not valid TOML: {error}{hint}") from None
    if (version := config.pop("version", _VERSIONS[-1])) not in _VERSIONS:
        known = f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
        raise InputError(f"{source} has format version {version!r}; this release reads {known}")
    require_known(config, _SECTIONS, source)
    for section, values in config.items():
        require_type(f"[{section}] in {source}", values, dict, "a table")
        extra = ["is_call"] if section == "product" else []
        keys = [option.key for option in all_options() if option.section == section]
        require_known(values, keys + extra, f"[{section}] of {source}")
    return config


def _case_path(name: str) -> Path:
    here = Path(__file__).parent
    packaged = here / "cases" / f"{name}.toml"
    return packaged if packaged.exists() else here.parents[1] / "configs" / f"{name}.toml"
