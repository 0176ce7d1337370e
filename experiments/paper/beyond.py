"""Beyond the paper: error against computing time, and the bias of Greeks."""

import itertools
from types import SimpleNamespace

import jax
from matplotlib.figure import Figure

import ivi_jax as ivi
from experiments.bench.timing import best
from experiments.paper.plain_autodiff import PlainAutodiff
from experiments.report import Rows, by_scheme, column, panels


def error_against_time(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    rows = []
    for case, scheme, steps in itertools.product(
        setup.cases, setup.timed_schemes, setup.timed_steps
    ):
        call, options = ivi.European(1.0, case.maturity), {"steps": steps, "scheme": scheme}

        def work(case=case, call=call, options=options) -> ivi.Estimate:
            return ivi.price(setup.key, case.model, call, paths=setup.paths, **options)

        seconds, _, (value, stderr) = best(work, repeats=2)
        error = float(value - ivi.fourier_price(case.model, call))
        numbers = {"seconds": seconds, "error": error, "stderr": float(stderr)}
        rows.append({"case": case.name, "quantity": "ATM call"} | options | numbers)
    figure, each = panels(rows, "quantity", "case")
    for panel, shown in each:
        for own, style in by_scheme(shown):
            panel.loglog(column(own, "seconds"), abs(column(own, "error")), **style)
        noise = 3 * column(shown, "stderr").min()
        panel.axhline(noise, color="black", linestyle=":", label="3 standard errors")
        panel.set(xlabel="seconds, once compiled", ylabel="absolute error", ylim=(noise / 10, 0.3))
        panel.tick_params(which="minor", labelbottom=False)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    return rows, figure


def greek_bias(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    schemes, rows = {"ivi": "ivi", "plain autodiff": PlainAutodiff()}, []
    for case, steps in itertools.product(setup.cases, setup.greek_steps):
        call = ivi.European(1.0, case.maturity)
        exact = jax.jacfwd(ivi.scheme_price)(case.model, call, steps=steps)
        for name, scheme in schemes.items():
            options = {"paths": setup.paths, "steps": steps, "scheme": scheme}
            value, stderr = ivi.greeks(setup.key, case.model, call, **options)
            for parameter in vars(exact):
                labels = {"case": case.name, "greek": f"d/d {parameter}", "scheme": name}
                sources = {"value": value.model, "stderr": stderr.model, "exact": exact}
                numbers = {key: float(getattr(tree, parameter)) for key, tree in sources.items()}
                rows.append(labels | {"steps": steps} | numbers)
    shown_rows = [row for row in rows if row["greek"] in ("d/d kappa", "d/d sigma")]
    figure, each = panels(shown_rows, "greek", "case")
    for panel, shown in each:
        for own, style in by_scheme(shown):
            steps = column(own, "steps")
            panel.errorbar(steps, column(own, "value"), 3 * column(own, "stderr"), **style)
        panel.plot(steps, column(own, "exact"), "k--", label="exact for the scheme", zorder=3)
        panel.set(xscale="log", xlabel="steps", ylabel="slope of the ATM call")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return rows, figure
