"""Joe and Kuo's direction numbers for Sobol points, which SciPy ships."""

import functools
from importlib import resources

import numpy as np

BITS = 26  # The bits in a point's index: at most 2^31 paths, over 32 scrambles.


@functools.lru_cache(maxsize=16)
def direction_numbers(dimensions: int) -> np.ndarray:
    """The direction numbers as 32-bit fractions, with the axes (dimension, bit)."""
    try:
        return from_table(dimensions)
    except (OSError, KeyError):  # That table is no part of SciPy's interface.
        return from_engine(dimensions)


def from_table(dimensions: int) -> np.ndarray:
    """`direction_numbers` from SciPy's data file: importing `scipy.stats` outlasts compiling."""
    path = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        polynomials, firsts = (table[name][1:dimensions].tolist() for name in ("poly", "vinit"))
    rows = [[1] * BITS]
    for polynomial, first in zip(polynomials, firsts, strict=True):
        degree = polynomial.bit_length() - 1
        lags, row = (
            [n for n in range(1, degree + 1) if polynomial >> (degree - n) & 1],
            first[:degree],
        )
        while len(row) < BITS:
            row.append(functools.reduce(int.__xor__, (row[-n] << n for n in lags), row[-degree]))
        rows.append(row)
    return (np.array(rows) << (31 - np.arange(BITS))).astype(np.uint32)


def from_engine(dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(dimensions, scramble=False, bits=30), []
    for bit in range(BITS):  # In Gray code, point 2^(bit + 1) - 1 is that bit's direction.
        if skipped := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        columns.append(engine.random(1)[0] * 2.0**32)
    return np.array(columns).T.astype(np.uint32)
