"""A checked request: all that both engines are told of what to price."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ivi_jax.checks.data import Array, Mask, Real, without_derivatives
from ivi_jax.checks.rules import all_hold
from ivi_jax.market import Dividends, Market, aged_market, market_rules, nearer
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.diffusion import Diffusion
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.jumps import NoJumps, Sampling
from ivi_jax.products.base import Contract, Position, Product, Traits, position_of
from ivi_jax.request.schedule import Schedule
from ivi_jax.request.time_grid import Landmarks, TimeGrid, lay_out


class Asset(NamedTuple):
    """One asset, as it is simulated: a variance, and the spot that it drives if any is needed."""

    number: int  # Among the request's assets.
    process: Process[Any]
    market: Any  # A `Market`, or for several assets as one a `MultiMarket`.
    needs_spot: bool = False
    diffusion: Diffusion = Diffusion()
    jumps: NoJumps = NoJumps()
    dividends: Dividends | None = None

    @property
    def scales_with_spot(self) -> bool:
        """Whether S is today's spot times a path that does not depend on it.

        If so, log S is Gaussian given the variance's path, and all of its shock can be integrated
        out. Otherwise each leg starts from a drawn spot, and only the last one's shock can.
        """
        return not self.diffusion.is_local and self.dividends is None

    def dynamics(self, grid: TimeGrid) -> Dynamics:
        """The variance's coefficients on each leg, with rho = 0 if no spot is simulated."""
        dynamics = grid.dynamics(self.process, self.number)
        return dynamics if self.needs_spot else dynamics._replace(rho=0 * dynamics.rho)


def assets_of(model: Model, market: Any, wishes: list[Traits], weighted: bool) -> list[Asset]:
    """The assets to simulate for products with these traits. No traits means whole paths."""
    sampling, is_wanted = sampling_for(wishes, weighted), any(x.needs_spot for x in wishes)

    def asset(number: int, model: Model, market: Market) -> Asset:
        diffusion = (process := process_of(model)).diffusion()
        # A local vol moves the integrated variance too.
        if not (model.has_spot and (is_wanted or not wishes or diffusion.is_local)):
            return Asset(number, process, market)
        jumps = process.jumps(sampling)
        return Asset(number, process, market, True, diffusion, jumps, market.cash_dividends)

    return [asset(i, *each) for i, each in enumerate(process_of(model).assets(market))]


def sampling_for(wishes: list[Traits], weighted: bool) -> Sampling:
    return Sampling(weighted and bool(wishes), any(x.watches_every_step for x in wishes))


def landmarks_of(model: Model, assets: list[Asset]) -> Landmarks:
    return Landmarks(
        [None if x.dividends is None else x.dividends.times for x in assets],
        [x.process.breaks() for x in assets],
        model if process_of(model).has_own_grid else None,
    )


class Request(NamedTuple):
    """What to price, and on which grid. No products means whole paths.

    It is a pytree, so its numbers are inputs of a compiled program. `grid` holds the times of the
    model and the market too, so only `aged` may move those.
    """

    model: Model
    market: Any  # A `Market`, or a `MultiMarket` if the model has several assets.
    products: tuple[Product, ...]
    schedule: Schedule
    grid: TimeGrid

    @property
    def process(self) -> Process[Any]:
        return process_of(self.model)

    @property
    def positions(self) -> list[Position[Any]]:
        return [position_of(product) for product in self.products]

    def members(self) -> list[Contract[Any]]:
        """One trade of each kind in each position."""
        return [member for position in self.positions for member in position.members()]

    def sampling(self) -> Sampling:
        return sampling_for([x.traits() for x in self.positions], weighted=True)

    def assets(self, weighted: bool = True) -> list[Asset]:
        """The assets to simulate. Unless `weighted`, each path has the model's own law."""
        return assets_of(self.model, self.market, [x.traits() for x in self.positions], weighted)

    def walked_asset(self, weighted: bool = True) -> Asset:
        """The one asset, or all of them as one, each on a row of the walk's arrays."""
        first, *others = assets = self.assets(weighted)
        if not others:
            return first
        cash = next((x.dividends for x in assets if x.dividends is not None), None)
        return Asset(0, self.process, self.market, True, self.process.diffusion(), dividends=cash)

    def scales_with_spot(self) -> bool:
        return all(asset.scales_with_spot for asset in self.assets())

    def is_local(self) -> bool:
        return any(asset.diffusion.is_local for asset in self.assets())

    def dividend_times(self) -> list[Array]:
        return [x.dividends.times for x in self.assets() if x.dividends is not None]

    def legs_of(self, index: int) -> Any:
        """The legs that end on the dates of the position at `index`."""
        return self.grid.legs_of(self.schedule.rows[index], self.schedule.columns[index])

    def with_steps(self, steps: int) -> "Request":
        return self._replace(grid=self.grid.with_steps(steps))

    def refined(self, multiple: int) -> "Request":
        """The request with `multiple` times the steps."""
        return self.with_steps(multiple * self.grid.stepping.steps)

    def stops_at_every_step(self) -> bool:
        return self.sampling().watched or self.is_local()

    def as_walked(self) -> "Request":
        """The request on the legs that a simulation crosses: one per step, if it stops at each."""
        return self._replace(grid=self.grid.step_by_step()) if self.stops_at_every_step() else self

    def with_products(self, products: tuple[Product, ...], like: list[int]) -> "Request":
        """Other products on the same grid. Each has the dates of the one at its index in `like`."""
        dates, rows, columns = self.schedule
        schedule = Schedule(dates, tuple(rows[i] for i in like), tuple(columns[i] for i in like))
        return self._replace(products=products, schedule=schedule)

    def aged(self, elapsed: Real, is_tangent: bool = False) -> "Request":
        """As seen `elapsed` years from now: every date comes nearer, and all else stays.

        If `is_tangent`, `elapsed` is 0 and only derivatives are wanted. The grid then keeps the
        same legs, whatever the rounding, since an exercise policy may have been fitted on them.
        """
        model, market = self.process.aged(elapsed), aged_market(self.market, elapsed)
        return self._replace(model=model, market=market).with_dates_nearer(elapsed, is_tangent)

    def with_dates_nearer(self, elapsed: Real, is_tangent: bool = False) -> "Request":
        """`aged`, for a model and a market that are already those of the later day."""
        dates = nearer(self.schedule.dates, elapsed)
        aged = self._replace(schedule=self.schedule._replace(dates=dates))
        old, marks = self.grid, landmarks_of(aged.model, aged.assets())
        size, replaced = old.leg_count * bool(old.by_trade), old.replaced if is_tangent else None
        new = lay_out(aged.schedule.dates, marks, old.by_trade, size, replaced)
        if is_tangent:
            new = old.replace(
                ends=without_derivatives(old.ends) + (new.ends - without_derivatives(new.ends))
            )
        return aged._replace(grid=new.replace(stepping=old.stepping))

    def valid(self) -> list[Mask]:
        """For each position, the lanes whose inputs are all allowed."""
        shared = all_hold([*self.process.rules(), *market_rules(self.market)])
        if len(dates := self.schedule.dates) == 1:  # One bad date would shift the steps of all.
            shared &= ((dates >= 0) & jnp.isfinite(dates)).all()
        return [shared & all_hold(position.all_rules()) for position in self.positions]
