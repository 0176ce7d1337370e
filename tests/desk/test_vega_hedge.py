"""The hedge of vegas in a few liquid options."""

import types

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.cli.reports.vegas import VegaReport
from ivi_jax.desk.vega_hedge import liquid_hedge
from ivi_jax.desk.vegas import QuoteVegas

TIMES, SCORES = np.array([[0.1], [0.25], [0.5], [1.0], [2.0]]), np.linspace(-2.4, 1.6, 41)
SURFACE = ivi.Surface(100 * np.exp(0.2 * TIMES**0.5 * SCORES), TIMES, 0.2, ivi.Market(100.0))


def vegas_of(options, noise=0.0):
    """Of so many of the quoted options at these places. The noise of neighbours cancels."""
    vegas = QuoteVegas(types.SimpleNamespace(expiries=TIMES), SURFACE, np.zeros((16, len(SURFACE))))
    for place, count in options.items():
        vegas.samples[:, place] = count * vegas.black_vegas()[place]
    draws = np.random.default_rng(0).normal(size=(16, len(TIMES), len(SCORES) + 1))
    draws[..., [0, -1]] = 0
    return vegas._replace(samples=vegas.samples + noise * np.diff(draws).reshape(16, -1))


def test_liquid_options_are_hedged_by_selling_them():
    hedge = liquid_hedge(vegas_of({41 + 16: 10, 3 * 41 + 24: -4}))
    amounts = dict(zip(hedge.quotes, hedge.to_buy.value, strict=True))
    assert {place: x for place, x in amounts.items() if abs(x) > 1e-6} == pytest.approx(
        {41 + 16: -10, 3 * 41 + 24: 4}
    )
    assert hedge.unhedged_share < 1e-6
    assert abs(hedge.unhedged_by_expiry).max() < 1e-9


def test_the_noise_of_single_quotes_hardly_reaches_it():
    vegas = vegas_of({3 * 41 + 24: 10}, noise=1.0)
    assert abs(vegas.samples.mean(0)).sum() > 10 * vegas.total().value
    hedge = liquid_hedge(vegas)
    assert len(hedge.quotes) <= 6
    assert hedge.to_buy.value[hedge.quotes == 3 * 41 + 24] == pytest.approx(-10, abs=1)


def test_what_no_liquid_option_spans_is_reported():
    hedge = liquid_hedge(vegas_of({2 * 41: 10}))
    assert 0.2 < hedge.unhedged_share < 0.8
    assert not hedge.is_call[abs(hedge.to_buy.value).argmax()]


def test_no_vega_needs_no_hedge():
    hedge = liquid_hedge(vegas_of({}))
    assert (len(hedge.quotes), hedge.unhedged_share) == (0, 0)


@pytest.mark.parametrize(("count", "noise", "is_noisy"), [(10, 0.001, False), (0, 1.0, True)])
def test_the_report_says_when_noise_chose_the_hedge(count, noise, is_noisy, capsys):
    fit = types.SimpleNamespace(expiries=[types.SimpleNamespace(label=str(x)) for x in TIMES])
    VegaReport(fit, SURFACE, vegas_of({3 * 41 + 24: count}, noise).samples).show()
    assert ("give more --paths" in capsys.readouterr().out) == is_noisy
