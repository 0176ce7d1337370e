"""Arguments, start-up and errors. JAX is imported only once there is work to do."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from ivi_jax import __version__
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.destinations import takes_standard_output
from ivi_jax.cli.options import OPTIONS, Option

_PRICING = ("model", "market", "assets", "product", "simulation", "estimator")
_COMMANDS = {
    "price": ("price a product by simulation, with its error bar and its grid's bias", _PRICING),
    "greeks": ("the price and all Greeks, with their error bars and bias", _PRICING),
    "risk": (
        "the value and Greeks of each trade in a file, and their totals",
        ("model", "market", "assets", "simulation"),
    ),
    "inspect": ("show how a file of option quotes is read, without fitting", ("quotes",)),
    "calibrate": ("fit a model to a file of option quotes", ("quotes", "calibration")),
    "sweep": ("a price or a Greek over many parameter sets, resumably", ("sweep", *_PRICING)),
    "simulate": ("write paths to a file", ("model", "market", "assets", "times", "simulation")),
}


def make_parser(options: Sequence[Option] = OPTIONS) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ivi-jax",
        description="Prices, Greeks and calibration under stochastic and local volatility.",
        epilog="Try: ivi-jax price case2 --spot 100 --strike 90 100 110 --tolerance 0.005",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (summary, sections) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _add_arguments(command, name)
        for section in sections:
            _add_section(command, section, options)
    return parser


def _add_arguments(command: argparse.ArgumentParser, name: str) -> None:
    if name in ("calibrate", "inspect"):
        command.add_argument("quotes", metavar="FILE", help="option quotes")
    if name == "inspect":
        command.add_argument("-o", "--output", metavar="CSV", help="write the cleaned surface")
        command.add_argument("--dropped", metavar="CSV", help="list each dropped quote, and why")
    if name == "calibrate":
        command.add_argument("-o", "--output", metavar="JSON", help="save the result")
        command.add_argument("--residuals", metavar="CSV", help="write the fit at each quote")
    command.add_argument(
        "configs",
        nargs="*",
        metavar="CONFIG",
        help="a TOML file, a saved calibration, or case1, case2 or case3. Later ones override "
        "earlier ones, and flags override all. Put them before the flags",
    )
    if name == "risk":
        _add_risk_arguments(command)
    if name in ("sweep", "simulate"):
        kinds = "CSV" if name == "sweep" else "CSV|NPY"
        command.add_argument("-o", "--output", metavar=kinds, required=name == "sweep")
    if name in ("calibrate", "sweep", "simulate"):
        command.add_argument("--plot", metavar="PNG", help="draw the result: PNG, SVG or PDF")
    if name in ("greeks", "risk"):
        text = (
            "what stays as the spot moves: each strike's implied vol, each smile in strike over "
            "spot, or the model's own numbers (the default, but strike for risk with --fits). A "
            "desk usually means strike"
        )
        command.add_argument("--sticky", choices=("strike", "moneyness", "model"), help=text)
    if name == "greeks":
        text = "also the vega to the quotes of a saved calibration, by expiry and strike"
        command.add_argument("--quote-vegas", action="store_true", help=text)
        command.add_argument("-o", "--output", metavar="CSV", help="write the vega to each quote")
        command.add_argument("--plot", metavar="PNG", help="draw those vegas: PNG, SVG or PDF")
    if name == "price":
        text = "choose steps and paths for this root-mean-square error, bias included"
        command.add_argument("--tolerance", type=float, help=text)
    if name in ("price", "greeks", "risk"):
        command.add_argument("--no-bias", action="store_true", help="skip the grid's bias")
    command.add_argument("--json", action="store_true", help="print JSON instead of tables")


def _add_risk_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("trades", metavar="TRADES", help="a CSV file or a workbook, with a row for each trade")
    add("-o", "--output", metavar="CSV|JSON", help="write the table")
    add("--quote-vegas", action="store_true", help="also the total's vega by expiry and strike")
    add("--ladder", action="store_true", help="also the total after moves of the spot and the vol")
    text = "split each trade's change in value, up to this saved fit of a later day, by cause"
    add("--explain", metavar="FIT", help=text)
    add("--plot", metavar="PNG", help="draw that split, or the ladder: PNG, SVG or PDF")
    add("--quote-date", metavar="YYYY-MM-DD", help="today; default: that of the saved fit")
    add("--date-order", help="dmy, mdy or ymd")
    add("--decimal", help="the decimal mark: . or ,")
    add("--encoding", help="of text that is not Unicode, such as cp1251")
    add("--sheet", help="read only this sheet")
    add("--calendar", metavar="NAME", help="the exchange whose holidays count, such as XNYS")
    add("--roll", help="off a holiday: following (default), modified-following or preceding")
    text = "these change no price"
    add("--ignore", nargs="+", action="extend", default=[], metavar="COLUMN", help=text)


def _add_section(command: argparse.ArgumentParser, section: str, options: Sequence[Option]) -> None:
    group = command.add_argument_group(f"[{section}]")
    for option in options:
        if option.section != section:
            continue
        name = option.flag or option.key
        details: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if option.kind is not bool:
            details = {"type": option.kind, "metavar": name.upper()}
            details |= {"nargs": "+", "action": "extend"} if option.many else {}
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, dest=f"{section}.{option.key}", help=option.help, **details)
    if section == "product":
        for flag, action in (("--call", "store_true"), ("--put", "store_false")):
            group.add_argument(flag, dest="product.is_call", action=action, default=None)


def _parse(words: Sequence[str]) -> argparse.Namespace:
    joined: list[str] = []
    for word in words:  # argparse would take a list such as -0.5,-0.7 for a flag.
        if joined and joined[-1].startswith("--") and re.match(r"-[\d.].*,", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    arguments, unknown = make_parser().parse_known_args(joined)
    if not unknown:
        return arguments
    # Every field of a listed model is a flag, but finding them all means importing JAX.
    from ivi_jax.cli.config import all_options

    return make_parser(all_options()).parse_args(joined)


@contextlib.contextmanager
def _with_jax() -> Iterator[None]:
    """Compute in float64, and keep compiled programs for the next run."""
    import jax

    from ivi_jax.runtime.cache import enable_cache
    from ivi_jax.runtime.jax_settings import usual_promotion, without_nan_checks

    jax.config.update("jax_enable_x64", True)
    with contextlib.suppress(InputError):  # A command works without its cache.
        enable_cache()
    with usual_promotion(), without_nan_checks():  # A command explains its own NaNs.
        yield


def printable(text: object) -> str:
    """Escape control characters, so that text from a user's file cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def report(level: str, message: object) -> None:
    print(f"ivi-jax: {level}: {printable(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names in a user's file may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    try:
        report_to = sys.stderr if takes_standard_output(arguments) else sys.stdout
        with _with_jax(), warnings.catch_warnings(), contextlib.redirect_stdout(report_to):
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # Libraries' notices to each other.
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            command = importlib.import_module(f"ivi_jax.cli.commands.{arguments.command}")
            return command.run(arguments)
    except InputError as error:
        report("error", error)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        report("error", error)
        return 1
    except KeyboardInterrupt:
        report("error", "interrupted")
        return 130


def entry_point() -> NoReturn:
    # Importing JAX and tracing make many objects that live to the end: scanning them is wasted.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    sys.exit(status)
