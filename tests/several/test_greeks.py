"""Greeks on several assets: against closed forms, published values and wide bumps."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.several import best_of_two
from tests.oracles.term_sheets import note_pays
from tests.several.cases import (
    MARKETS,
    NOTE,
    QUARTERS,
    REFERENCES,
    TRIO,
    desk_numbers,
    levered,
    lognormal,
    reference,
)
from tests.support import KEY, MODEL, SPX, assert_agrees, flat, over_keys, slow, validation


@pytest.mark.parametrize("paths", [slow(2**17, id="reverse"), validation(2**11, id="forward")])
def test_a_best_of_has_margrabes_greeks(paths):
    spots, vols = np.array([1.05, 1.0]), np.array([0.3, 0.2])
    best = ivi.BestOf(ivi.European(0.0, 1.0), [1.0, 1.0])
    markets = ivi.MultiMarket([ivi.Market(x, 0.03) for x in spots])
    model = ivi.MultiAsset([ivi.Heston(x**2, 0.0, 0.0, 0.0, 0.0) for x in vols], 0.4)
    value, stderr = map(desk_numbers, ivi.greeks(KEY, model, best, markets, paths=paths, steps=2))
    truth = best_of_two(spots, vols, 0.4)
    for name, scale in zip(truth, (0.4, 0.8, 25, 1.3, 0.2, 1e-9, 0.3), strict=True):
        assert_agrees((value[name], stderr[name]), truth[name], scale / paths**0.5, slack=1e-9)


@pytest.mark.parametrize("steps", [slow(1), validation(None)])
def test_the_published_phoenix(steps):
    case = reference("black_scholes")[-1]
    inputs, (means, errors) = case["inputs"], np.array(case["recomputed"]) / 1000
    triggers = [np.inf] + [1.0] * 7
    note = ivi.Autocallable(np.arange(1, 9) / 4, triggers, 0.0255, 0.7, coupon_barrier=0.7)
    markets = ivi.MultiMarket([ivi.Market(x, 0.0, -inputs["drift"]) for x in inputs["spots"]])
    models = [ivi.Heston(x**2, 0.0, 0.0, 0.0, 0.0) for x in inputs["vols"]]
    model, note = ivi.MultiAsset(models, 0.6), ivi.WorstOf(note, inputs["spots"])
    value, stderr = (
        flat([x.price, x.delta, x.vega, x.model.correlation[0, 1]])
        for x in ivi.greeks(KEY, model, note, markets, steps=steps)
    )
    caps = abs(means) * [4e-4, 0.04, 0.01, 0.01, 0.01, 0.05]
    assert_agrees((value, np.hypot(stderr, errors)), means, caps)


def moves_of(model, markets):
    """Each input's name, a width, and the model and markets with that input moved."""

    def with_spot(index):
        def moved(x):
            each = [
                m.replace(spot=m.spot + x * (i == index)) for i, m in enumerate(markets.markets)
            ]
            return model, markets.replace(markets=each)

        return lambda g: g.delta[index], 0.03 * markets.spot[index], moved

    def with_parameter(index, name, width):
        def moved(x):
            each = list(model.models)
            each[index] = each[index].replace(**{name: getattr(each[index], name) + x})
            return model.replace(models=each), markets

        return lambda g: getattr(g.model.models[index], name), width, moved

    def with_pair(name, i, j):
        pair = np.zeros((3, 3))
        pair[i, j] = pair[j, i] = 1

        def moved(x):
            return model.replace(**{name: getattr(model, name) + x * pair}), markets

        return lambda g: getattr(g.model, name)[i, j], 0.07, moved

    yield from map(with_spot, range(3))
    yield from (with_parameter(0, "v0", 0.008), with_parameter(1, "sigma", 0.15))
    yield with_parameter(1, "rho", 0.1)
    yield from (with_pair("correlation", 0, 1), with_pair("correlation", 1, 2))
    if model.vol_correlation is not None:
        yield with_pair("vol_correlation", 0, 2)


QUANTO = MARKETS.replace(fx_vols=[0.0, 0.1, 0.15], fx_correlations=[0.0, 0.4, -0.5])
MIXED = TRIO.replace(models=[levered(100.0), SPX, levered(2000.0)])


@pytest.mark.validation
@pytest.mark.parametrize(
    ("model", "note", "steps"),
    [
        (TRIO, NOTE, 4),
        (TRIO.replace(vol_correlation=0.3 + 0.7 * np.eye(3)), NOTE.replace(knock_in=QUARTERS), 4),
        (MIXED, NOTE, 1),
    ],
    ids=["heston", "knock-in", "mixed"],
)
def test_a_notes_greeks_agree_with_wide_bumps_of_its_term_sheet(model, note, steps):
    reads, widths, moves = zip(*moves_of(model, QUANTO), strict=True)

    def slopes(key):
        def value(model, markets):
            spots = ivi.simulate(key, model, QUARTERS, markets, paths=2**13, steps=steps).spot
            worst = (np.asarray(spots) / REFERENCES).min(-1)
            return note_pays(note, QUARTERS, worst, markets.discount).mean()

        return [
            (value(*f(h)) - value(*f(-h))) / (2 * h) for f, h in zip(moves, widths, strict=True)
        ]

    bumped = over_keys(slopes, 16)
    found = ivi.greeks(KEY, model, ivi.WorstOf(note, REFERENCES), QUANTO, paths=2**16, steps=steps)
    value, stderr = (flat([read(part) for read in reads]) for part in found)
    is_local = any(type(own) is not ivi.Heston for own in model.models)  # It is noisier.
    caps, slack = (1e-3 if is_local else 4e-4) / np.array(widths), 0.03 * abs(value)
    assert_agrees((value, np.hypot(stderr, bumped.stderr)), bumped.value, caps, slack)


@pytest.mark.validation
def test_a_notes_deltas_have_far_less_variance_than_bumps():
    case, paths = reference("heston")["sets"][2], 2**16
    model = ivi.MultiAsset([ivi.Heston(*each) for each in case["models"]], case["correlation"])
    note = NOTE.replace(dates=np.arange(1, 9) / 4)
    stderr = ivi.greeks(KEY, model, ivi.WorstOf(note, np.ones(3)), paths=paths).stderr.delta
    spots = np.asarray(ivi.simulate(KEY, model, note.dates, paths=paths, steps=32).spot)

    def paid(scales):
        return note_pays(note, note.dates, (spots * scales).min(-1), lambda _: 1.0)

    bumped = np.array([np.var((paid(1 + x) - paid(1 - x)) / 0.02) for x in 0.01 * np.eye(3)])
    print(bumped / (stderr**2 * paths))
    assert (stderr**2 * paths < bumped / np.array([5, 4.5, 3.8])).all()


@pytest.mark.slow
def test_derivatives_that_autodiff_would_get_wrong_are_nan():
    pair, options = ivi.MultiAsset([MODEL, SPX], 0.5), {"paths": 64, "steps": 1}

    def value(spot, correlation, product):
        markets = ivi.MultiMarket([ivi.Market(spot), ivi.Market(1.0)])
        return ivi.price(KEY, pair.replace(correlation=correlation), product, markets, **options)[0]

    digital, spread = ivi.Digital(1.0, 1.0), np.array([2.0, -1.0])
    slopes = jax.jit(jax.jacfwd(value, (0, 1)))
    assert np.isfinite(slopes(1.0, 0.5, ivi.Basket(digital, abs(spread) / 3))).all()
    assert np.isnan(slopes(1.0, 1.0, ivi.Basket(digital, abs(spread) / 3))).all()
    assert np.isnan(slopes(1.0, 0.5, ivi.Basket(digital, spread))).all()
    with pytest.warns(ivi.IviWarning, match="one spot's passing another is a kink"):
        bend = jax.jacfwd(jax.jacfwd(value))(1.0, 0.5, ivi.WorstOf(ivi.European(1.0, 1.0), [1, 1]))
    assert np.isnan(bend)


@pytest.mark.slow
def test_a_payoff_on_several_assets_has_greeks():
    product = ivi.Payoff(lambda path: path.spot[-1].prod(), [1.0])
    found = ivi.greeks(KEY, lognormal([0.3, 0.2], 0.5), product, paths=2**11, steps=1)
    value, stderr = (flat([x.delta, x.gamma[0, 1], x.model.correlation[0, 1]]) for x in found)
    assert_agrees((value, stderr), np.exp(0.03) * np.array([1, 1, 1, 0.06]), cap=0.015)
