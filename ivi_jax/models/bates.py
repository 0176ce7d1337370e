"""Bates's model: Heston with normal jumps of log S."""

from typing import Any, ClassVar

import numpy as np

from ivi_jax.checks.data import Field
from ivi_jax.checks.rules import Rule, finite, non_negative
from ivi_jax.models.base import process_of
from ivi_jax.models.fitting import Axis, Sketch
from ivi_jax.models.heston import HestonFamily, HestonFitting, HestonProcess
from ivi_jax.models.jumps import MOST_JUMPS, NormalJumps, Sampling, StratifiedJumps
from ivi_jax.numerics.refusals import Inputs, Refusal


class Bates(HestonFamily):
    """`Heston`, and log S jumps `intensity` times a year on average, by a normal amount.

    `jump_mean` and `jump_std` are of log S, so a mean of -0.1 is a fall of about 10%. The drift
    makes up for the jumps: forwards are the market's. The products on U, the integral of V, do not
    count jumps; `RealisedVarianceSwap` does.

    Args:
        v0, kappa, theta, sigma, rho: As in `Heston`.
        intensity: Jumps a year, at most 1,000.
        jump_mean, jump_std: The mean and the standard deviation of one jump of log S.

    Example:
        >>> bates = ivi.Bates(0.04, 2.0, 0.04, 0.5, -0.7, 0.2, jump_mean=-0.2, jump_std=0.15)
        >>> print(round(float(ivi.fourier_price(bates, ivi.European(100.0, 1.0), market)), 2))
        9.34
    """

    intensity: Field
    jump_mean: Field
    jump_std: Field


class BatesFitting(HestonFitting):
    axes: ClassVar = HestonFitting.axes | {
        "intensity": Axis(True, 1e-5, 100.0, 0.1),
        "jump_mean": Axis(False, -5.0, 2.0),
        "jump_std": Axis(True, 0.01, 3.0, 0.1),
    }

    def guesses(self, sketch: Sketch) -> list[Any]:
        v0, kappa, theta, sigma, rho = sketch[:5]
        return [Bates(v0, kappa, 0.7 * theta, sigma / 2, rho, 0.2, -0.2, 0.2)]

    def implausibilities(self, model: Bates) -> list[str]:
        intensity, mean, deviation = map(float, (model.intensity, model.jump_mean, model.jump_std))
        if abs(mean) > 0.7 or deviation > 0.7:
            low, high = np.expm1([mean - deviation, mean + deviation])
            found = f"one in {1 / max(intensity, 1e-300):.3g} years, of {low:+.0%} to {high:+.0%}"
            role = "they stand in for the far wings"
        elif intensity > 20:
            found, role = f"{intensity:.0f} a year", "they stand in for the diffusion"
        else:
            return []
        return [
            f"the fitted jumps are implausible ({found}): {role}, and an exotic that feels jumps "
            "may be mispriced. Bound intensity, jump_mean and jump_std to what you believe"
        ]


@process_of.register(Bates)
class BatesProcess(HestonProcess[Bates]):
    fitting = BatesFitting()

    def rules(self) -> list[Rule]:
        intensity, allowed = self.model.intensity, f">= 0 and at most {MOST_JUMPS:g} (jumps a year)"
        return [
            *super().rules(),
            Rule("intensity", intensity, (intensity >= 0) & (intensity <= MOST_JUMPS), allowed),
            finite("jump_mean", self.model.jump_mean),
            non_negative("jump_std", self.model.jump_std),
        ]

    def jumps(self, sampling: Sampling) -> NormalJumps:
        kind, model = StratifiedJumps if sampling.weighted else NormalJumps, self.model
        return kind(model.intensity, model.jump_mean, model.jump_std, sampling.watched)

    def variance_parameters(self) -> tuple[str, ...]:
        return "v0", "kappa", "theta", "sigma"

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        reason = (
            "the derivative of a simulated spot in intensity or in time is NaN: its number of "
            "jumps is whole. Differentiate price with a Payoff, which weights the paths"
        )
        counted = [
            Refusal(Inputs(("intensity",)), np.True_, reason, spot_only=True),
            Refusal(Inputs(dates=True), self.model.intensity > 0, reason, spot_only=True),
        ]
        return [*super().refusals(sampling), *([] if sampling.weighted else counted)]
