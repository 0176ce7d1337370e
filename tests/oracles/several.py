"""Closed forms and a published value, for lognormal assets."""

import numpy as np
from scipy.stats import norm

# Krekel and others (2004): a five-year call at the money on the mean of four spots of 100, with
# vols of 40%, correlations of 0.5 and no rates.
KREKEL_BASKET = 28.00736954


def best_of_two(spots, vols, correlation):
    """The Greeks of max(S1, S2) in a year, which is S2 and an exchange option (Margrabe, 1978)."""
    vol = np.sqrt(vols @ vols - 2 * correlation * vols.prod())
    d1 = np.log(spots[0] / spots[1]) / vol + vol / 2
    deltas, in_vol, bend = norm.cdf([d1, vol - d1]), spots[0] * norm.pdf(d1), [1, -1] / spots
    return {
        "price": deltas @ spots,
        "delta": deltas,
        "gamma": np.outer(bend, bend) * in_vol / vol,
        "vega": in_vol * (vols - correlation * vols[::-1]) / vol,
        "theta": -in_vol * vol / 2,
        "rho": 0.0,
        "correlation": -in_vol * vols.prod() / vol * (1 - np.eye(2)),
    }
