"""Beyond the paper: the bias of Greeks."""

import itertools
from types import SimpleNamespace

import jax
from matplotlib.figure import Figure

import ivi_jax as ivi
from experiments.paper.plain_autodiff import PlainAutodiff
from experiments.report import Rows, by_scheme, column, panels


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
