"""The real files of docs/calibration.md, and the Heston fits to them."""

from typing import Any, NamedTuple


class File(NamedTuple):
    name: str
    about: str
    hints: dict[str, Any]  # What the reader needs to be told.


FILES = {
    "dax": File("dax_2002_surface.csv", "DAX 2002-07-05 (Sepp)", {}),
    "spx": File("spx_2023_surface.csv", "SPX 2023-02-15, mid vols", {}),
    "spx-gatheral": File(
        "gatheral_spx_ivols_2023-02-15.csv", "SPX 2023-02-15, bid and ask vols (Gatheral)", {}
    ),
    "spx-2011": File("cboe_legacy_spx_2011-01-24.csv", "SPX 2011-01-24, Cboe", {}),
    "spx-2022": File("cboe_spx_quotedata_2022-06-11.csv", "SPX 2022-06-10, Cboe", {}),
    "spxw-2019": File("cboe_datashop_spxw_2019-06-26.csv", "SPXW 2019-06-26, Cboe DataShop", {}),
    "optionmetrics": File("optionmetrics_spx_2020-12-01.csv", "SPX 2020-12-01, OptionMetrics", {}),
    "spx-yahoo": File(
        "yfinance_spx_2026-03-13.csv",
        "SPX 2026-03-13, Yahoo, calls only",
        {"rate": 0.037, "dividend": 0.012},
    ),
    "spx-undated": File(
        "semicolon_decimal_comma_spx.csv",
        "SPX calls, undated",
        {"spot": 4523, "rate": 0.001, "expiry_unit": "days"},
    ),
    "cac": File("ivgrid_cac40_2025-02-26.xlsx", "CAC 40 2025-02-26, a grid", {"moneyness": "spot"}),
}

# As (v0, kappa, theta, sigma, rho).
FITS: dict[str, tuple[float, float, float, float, float]] = {
    "spx": (0.0238, 4.74, 0.0624, 2.08, -0.617),
    "dax": (0.1912, 15.56, 0.0746, 3.295, -0.512),
    "optionmetrics": (0.0113, 53.44, 0.0590, 10.138, -0.545),
    "spx-gatheral": (0.0214, 6.15, 0.0612, 2.590, -0.608),
    "spx-2011": (0.0186, 5.55, 0.0681, 2.763, -0.627),
    "spx-2022": (0.0905, 14.24, 0.0850, 4.232, -0.641),
    "spxw-2019": (0.0206, 22.17, 0.0309, 3.210, -0.595),
    "spx-yahoo": (0.1088, 2.67, 0.1636, 3.147, -0.887),
    "spx-undated": (0.0463, 4.88, 0.0651, 1.585, -0.765),
    "cac": (0.0225, 4.39, 0.0349, 1.740, -0.649),
}
