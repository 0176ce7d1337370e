"""Errors against the number of steps and of paths."""

import itertools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import ivi_jax as ivi
from experiments.paper.setup import Case, mean_and_error, terminal
from experiments.report import Rows, by_scheme, column, panels, select

Payoffs = dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]


def variance_errors(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    payoffs: Payoffs = {
        "variance swap": lambda u, _: u,
        "volatility swap": lambda u, _: np.sqrt(u),
        "Laplace transform": lambda u, _: np.exp(-u),
    }
    products = [ivi.VarianceSwap(1.0), ivi.VolatilitySwap(1.0), ivi.ZeroCouponBond(1.0)]
    cases = [case._replace(maturity=1.0) for case in setup.cases]
    rows = [row for case in cases for row in _errors(setup, case, payoffs, products)]
    return rows, _draw_errors(rows)


def _calls(setup: SimpleNamespace) -> Payoffs:
    return {
        f"{name} call ({strike:g})": lambda _, spot, strike=strike: np.maximum(spot - strike, 0)
        for name, strike in setup.strikes.items()
    }


def call_errors(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    rows = []
    for case in setup.cases:
        calls = ivi.European(list(setup.strikes.values()), case.maturity)
        rows += _errors(setup, case, _calls(setup), calls)
    return rows, _draw_errors(rows)


def _errors(setup: SimpleNamespace, case: Case, payoffs: Payoffs, products: object) -> Rows:
    truths, rows = np.array(ivi.fourier_price(case.model, products)), []
    for steps in setup.steps:
        biases = np.array(ivi.scheme_price(case.model, products, steps=steps)) - truths
        for scheme in setup.schemes:
            ends = terminal(setup, case.model, case.maturity, scheme, steps)
            for (name, payoff), truth, bias in zip(payoffs.items(), truths, biases, strict=True):
                estimate = mean_and_error(payoff(*ends))
                labels = {"case": case.name, "quantity": name, "scheme": scheme, "steps": steps}
                errors = {"reference": truth, "error": estimate["value"] - truth}
                exact = {"exact_bias": bias if scheme == "ivi" else None}
                rows.append(labels | estimate | errors | exact)
    return rows


def _draw_errors(rows: Rows) -> Figure:
    figure, each = panels(rows, "quantity", "case")
    for panel, shown in each:
        for own, style in by_scheme(shown):
            panel.loglog(column(own, "steps"), abs(column(own, "error")), **style)
        ours = select(shown, scheme="ivi")
        bias, noise = abs(column(ours, "exact_bias")), 3 * ours[-1]["stderr"]
        panel.plot(column(ours, "steps"), bias, "--", color="darkred", label="ivi, exact bias")
        panel.axhline(noise, color="black", linestyle=":", label="3 standard errors")
        top = 3 * max(abs(column(shown, "error")).max(), noise)
        panel.set(xlabel="steps", ylabel="absolute error", ylim=(noise / 100, top))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def price_against_paths(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    counts, rows = setup.few_paths["counts"], []
    for case, scheme in itertools.product(setup.cases, setup.schemes):
        calls = ivi.European(list(setup.strikes.values()), case.maturity)
        truths = np.array(ivi.fourier_price(case.model, calls))
        ends = terminal(setup, case.model, case.maturity, scheme, setup.few_paths["steps"])
        for (name, payoff), truth in zip(_calls(setup).items(), truths, strict=True):
            for count in counts:
                estimate = mean_and_error(payoff(*ends)[:count])
                labels = {"case": case.name, "quantity": name, "scheme": scheme, "paths": count}
                rows.append(labels | estimate | {"reference": truth})
    figure, each = panels(rows, "quantity", "case")
    for panel, shown in each:
        for own, style in by_scheme(shown):
            panel.plot(column(own, "paths") / 1000, column(own, "value"), **style)
        truth, band = own[0]["reference"], 2 * column(own, "stderr")
        panel.axhline(truth, color="black", label="Fourier")
        band_style = {"color": "0.9", "zorder": 0, "label": "2 standard errors"}
        panel.fill_between(np.array(counts) / 1000, truth - band, truth + band, **band_style)
        panel.set(xlabel="thousands of paths", ylabel="price")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return rows, figure
