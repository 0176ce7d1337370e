"""The square-root process itself: its paths, and its Inverse Gaussian limits."""

from types import SimpleNamespace

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import ivi_jax as ivi
from experiments.paper.setup import terminal
from experiments.report import Rows, column, distinct, new_figure, panels, select

_FIELDS = {"V": "variance", "U": "integrated_variance", "Z": "martingale"}


def sample_paths(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    count, maturity, steps = (setup.sample_paths[name] for name in ("count", "maturity", "steps"))
    times, process, rows = np.linspace(0, maturity, steps + 1), setup.cases[1].model.variance, []
    for boundary, model in {"reflecting": process, "absorbing": process.replace(a=0.0)}.items():
        paths = ivi.simulate(setup.key, model, times, paths=count)
        for name, field in _FIELDS.items():
            for (path, date), value in np.ndenumerate(getattr(paths, field)):
                labels = {"boundary": boundary, "process": name, "path": path}
                rows.append(labels | {"time": times[date], "value": value})
    figure, each = panels(rows, "boundary", "process")
    for panel, shown in each:
        panel.plot(times, column(shown, "value").reshape(count, -1).T, linewidth=0.8)
        panel.set_xlabel("time")
    return rows, figure


def _distances(setup: SimpleNamespace, model: ivi.Heston, maturity: float) -> dict[str, float]:
    """The largest gaps between the distribution functions of U, at the limit law's percentiles."""
    mean = model.theta * maturity
    shape = (model.kappa * mean / model.sigma) ** 2
    chances = np.linspace(0.01, 0.99, 99)
    levels = stats.invgauss.ppf(chances, mean / shape, scale=shape)

    def puts(strikes: jax.Array) -> jax.Array:
        return ivi.fourier_price(model, ivi.VarianceOption(strikes, maturity, False))

    exact = np.asarray(jax.jvp(puts, (levels,), (np.ones(99),))[1])
    draws = np.sort(terminal(setup, model, maturity, "ivi", 1)[0])
    one_step = np.searchsorted(draws, levels) / len(draws)
    return {
        "model to limit": abs(exact - chances).max(),
        "one iVi step to model": abs(one_step - exact).max(),
    }


def inverse_gaussian_limits(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    fast, usual = setup.cases[0].model, setup.cases[1].model
    speeds = "kappa (Case 1, sigma / kappa fixed)"
    runs = [
        (speeds, kappa, fast.replace(kappa=kappa, sigma=fast.sigma * kappa / fast.kappa), 1.0)
        for kappa in setup.limits["kappas"]
    ] + [("maturity (Case 2)", time, usual, time) for time in setup.limits["maturities"]]
    rows = [{"limit": name, "at": at} | _distances(setup, *run) for name, at, *run in runs]
    figure, axes = new_figure(1, 2)
    for panel, limit in zip(axes.flat, distinct(rows, "limit"), strict=True):
        own = select(rows, limit=limit)
        for name in list(own[0])[2:]:
            panel.loglog(column(own, "at"), column(own, name), marker=".", label=name)
        panel.set(xlabel=limit, ylabel="distance between laws of U")
        panel.legend()
    return rows, figure
