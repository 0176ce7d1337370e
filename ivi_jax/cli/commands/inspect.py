"""`ivi-jax inspect`."""

import argparse
from typing import Any

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.cli.config import load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.reports.fit_report import show_account
from ivi_jax.cli.reports.output import show_json, show_line, show_table
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.market import growth
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.reader import read_surface
from ivi_jax.quotes.surface import Surface, surface_columns
from ivi_jax.request.records import build

_MOST_LISTED = 3


def run(arguments: argparse.Namespace) -> int:
    reading = Reading(build(Hints, load_config(arguments)["quotes"], "[quotes]"))
    require_destinations(arguments, reading.hints.cash_dividends)
    try:
        surface = read_surface(arguments.quotes, reading)
    except InputError:
        if reading.roles and not arguments.json:  # The roles often show what went wrong.
            _show_roles(reading)
        raise
    lost = np.flatnonzero(~reading.kept)
    dropped = {
        "place": [str(reading.places[row]) for row in lost],
        "reason": list(reading.reasons[lost]),
    }
    if arguments.output:
        write_csv(arguments.output, surface_columns(surface))
    if arguments.dropped:
        write_csv(arguments.dropped, dropped)
    expiries, date = _expiries(surface), surface.quote_date and surface.quote_date.isoformat()
    if arguments.json:
        about = {"quote_date": date, "spot": surface.market.spot, "quotes": len(surface)}
        told = {"columns": reading.roles, "notes": surface.notes, "dropped": surface.dropped}
        show_json(about | told | {"expiries": expiries})
        return 0
    _show_roles(reading)
    show_account(surface.notes, len(surface), surface.dropped)
    for reason in surface.dropped:
        places = [place for place, why in zip(*dropped.values(), strict=True) if why == reason]
        places = list(dict.fromkeys(places))
        more = " and more" * (len(places) > _MOST_LISTED)
        show_line(f"  {reason}: {', '.join(places[:_MOST_LISTED])}{more}")
    show_line(f"spot {surface.market.spot:g}" + f", on {date}" * bool(date))
    shown = {
        name: ["" if x is None else f"{x:z.2%}" for x in expiries[name]]
        for name in ("rate", "yield", "vol at the money")
    }
    show_table(expiries | shown)
    return 0


def _show_roles(reading: Reading) -> None:
    roles, unread = reading.roles, ("unused", "ignored")
    used = {header: role for header, role in roles.items() if role not in unread}
    show_table({"column": list(used), "read as": list(used.values())})
    for role in unread:
        if headers := [header for header in roles if roles[header] == role]:
            show_line(f"{role}: {', '.join(headers)}")


def _expiries(surface: Surface) -> dict[str, Any]:
    times, first, counts = np.unique(surface.maturity, return_index=True, return_counts=True)
    forward, discount = surface.forward[first], surface.discount[first]
    strikes, vols = (np.split(x, first[1:]) for x in (surface.strike, surface.implied_vol))
    return {
        "expiry": [surface.labels.get(time, f"{365 * time:.4g} days") for time in times],
        "years": times,
        "forward": forward,
        "discount": discount,
        "rate": -np.log(discount) / times,
        "yield": -np.log(discount * growth(surface.market, times)) / times,
        "quotes": counts,
        "vol at the money": list(map(_vol_at_the_money, times, forward, strikes, vols)),
    }


def _vol_at_the_money(
    maturity: float, forward: float, strikes: np.ndarray, vols: np.ndarray
) -> float | None:
    """The vol interpolated at the forward, or None if no strike is near enough to tell.

    Nearness has a fixed cap too, since a far wing's high vol would make it seem near.
    """
    vol, nearest = float(np.interp(forward, strikes, vols)), abs(np.log(strikes / forward)).min()
    deviations = 1.5 if strikes[0] <= forward <= strikes[-1] else 0.5
    return vol if nearest <= min(deviations * vol * np.sqrt(maturity), deviations / 5) else None
