"""Bad input on several assets gets an error that names its cause."""

import ast

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.montecarlo.safeguards.derivatives import payoff_refusals
from ivi_jax.numerics.correlation import nearest
from ivi_jax.request.checked import make_request
from tests.several.cases import MARKETS, NOTE, REFERENCES, TRIO
from tests.support import CALL, KEY, MARKET, MODEL, other_models

PUT = ivi.WorstOf(ivi.European(1.0, 1.0, False), REFERENCES)
IMPOSSIBLE = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]


def with_models(*models):
    return {"model": TRIO.replace(models=[*models, MODEL, MODEL][:3])}


def with_matrix(matrix, name="correlation"):
    return {"model": TRIO.replace(**{name: matrix})}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (with_matrix(IMPOSSIBLE), "negative eigenvalue -0.8"),
        (with_matrix(-0.6, "vol_correlation"), "vol_correlation is not .* eigenvalue -0.2"),
        (with_matrix(70), "70, not from -1 to 1"),
        (with_matrix(np.where(np.eye(3), 1, np.nan)), r"\[0, 1\] is nan"),
        (with_matrix(np.tril(np.full((3, 3), 0.5)) + np.eye(3) / 2), "not symmetric"),
        (with_matrix(0.02 + 0.02 * np.eye(3)), r"a covariance\? .* \[\[1.0, 0.5, 0.5\]"),
        (with_matrix(np.eye(2)), "a 3 by 3 matrix"),
        (with_models(other_models()["bates"]), r"models\[0\]: a Bates cannot"),
        (with_models(MODEL, other_models()["rough"]), r"models\[1\]: a RoughHeston cannot"),
        (with_models(MODEL, MODEL.replace(rho=-70)), r"models\[1\].rho must be"),
        (with_models(MODEL.replace(v0=[0.1, 0.2])), r"models\[0\]: v0 must be a single"),
        ({"model": ivi.MultiAsset([MODEL] * 21, 0.5)}, "2 to 20 models, got 21"),
        ({"model": ivi.MultiAsset(MODEL, 0.5)}, "models must be a list"),
        ({"model": MODEL}, "MultiMarket needs a MultiAsset"),
        ({"model": MODEL, "market": MARKET}, "WorstOf needs a model of several assets"),
        ({"market": ivi.MultiMarket([MARKET] * 2)}, "3 models, but 2 markets"),
        ({"market": ivi.MultiMarket([MARKET, MARKET, ivi.Market(-1)])}, r"markets\[2\].spot"),
        ({"market": MARKETS.replace(fx_vols=[0.1] * 3)}, "both fx_vols and fx_correlations"),
        ({"market": MARKETS.replace(fx_vols=0.1, fx_correlations=0.3)}, "each of the 3 assets"),
        ({"market": MARKETS.replace(fx_vols=[0.1] * 3, fx_correlations=[30] * 3)}, "-1 to 1"),
        ({"product": CALL}, "European is on one asset"),
        ({"product": ivi.Portfolio([PUT, CALL], [1, 1])}, r"products\[1\]: a European is on one"),
        ({"product": PUT.replace(references=[1, 1])}, "each of the 3 assets"),
        ({"product": PUT.replace(references=[1, 0, 1])}, "references must be"),
        ({"product": PUT.replace(product=ivi.American(1.0, 1.0))}, "American.*no early exercise"),
        ({"product": PUT.replace(product=PUT)}, "cannot take the product WorstOf"),
        ({"product": PUT.replace(product=ivi.Barrier(1, 1, 2, "up-and-in"))}, "continuously"),
        ({"product": PUT.replace(product=NOTE.replace(knock_in="continuous"))}, "continuously"),
        ({"product": ivi.Basket(NOTE, [1, -1, 0])}, "weights must be >= 0"),
        ({"product": ivi.Basket(CALL, [0, -1, 0])}, "above 0 for some asset"),
        ({"scheme": "qe"}, "cannot simulate a MultiAsset"),
        ({"control": "hedge"}, "take no control"),
    ],
)
def test_bad_input_is_refused_by_name(changes, words):
    with pytest.raises(ivi.InputError, match=words):
        ivi.price(KEY, **{"model": TRIO, "product": PUT, "market": MARKETS} | changes)


@pytest.mark.parametrize("function", [ivi.fourier_price, ivi.fourier_greeks, ivi.scheme_price])
def test_there_is_no_exact_price(function):
    with pytest.raises(ivi.InputError, match="no Fourier price"):
        function(TRIO, PUT, MARKETS)


def test_the_matrix_that_is_offered_is_accepted():
    with pytest.raises(ivi.InputError) as caught:
        make_request(TRIO.replace(correlation=IMPOSSIBLE), PUT, MARKETS)
    offered = ast.literal_eval(str(caught.value).partition("nearest valid one is ")[2])
    request = make_request(TRIO.replace(correlation=offered), PUT, MARKETS)
    np.testing.assert_allclose(request.model.correlation[0], [1, 0.5, 0.5], atol=2e-4)


def test_a_spread_digital_anywhere_in_a_book_has_its_greeks_refused():
    digitals = [ivi.Basket(ivi.Digital(100.0, 1.0), [1, x, 0]) for x in (1, -1)]
    request = make_request(TRIO, ivi.Portfolio(digitals, [1, 1]), MARKETS)
    (refusal,) = payoff_refusals(request, 0, conditioning=True)
    assert (refusal.order, bool(refusal.when)) == (1, True)


def test_a_book_takes_notes_whose_terms_are_arrays():
    notes = ivi.WorstOf(
        NOTE.replace(coupon=[0.02, 0.03, 0.04], trigger=[np.inf, 1, 1, 1]), REFERENCES
    )
    assert make_request(TRIO, ivi.Portfolio([notes] * 2, [1, 1]), MARKETS).positions[0].shape() == (
        3,
    )


def test_the_nearest_matrix_is_highams():
    """Section 4 of Higham (2002)."""
    found = nearest(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=2e-4)


@pytest.mark.parametrize(
    ("product", "words"),
    [
        (PUT.replace(references=REFERENCES[::-1]), "a spot of 100 has the reference 2000"),
        (PUT.replace(product=NOTE.replace(trigger=1.1)), "loses from its trigger, 1.1"),
        (ivi.Basket(ivi.European(1.0, 1.0), [1, 1, 1]), "far from the basket's 2150"),
        (ivi.WorstOf(ivi.Asian(1.0, [0, 1]), MARKETS.spot), "two assets level"),
        (PUT.replace(product=NOTE.replace(protection=0.99, knock_in=[0.5])), "yet untouched"),
        (PUT.replace(product=CALL), "strike 100 is far from"),
        (ivi.Basket(NOTE, [1, 0, 0]), "trigger 1 is far from the spot of 100"),
    ],
)
def test_levels_in_the_wrong_units_get_a_warning(product, words):
    with pytest.warns(ivi.IviWarning, match=words):
        make_request(TRIO, product, MARKETS)
