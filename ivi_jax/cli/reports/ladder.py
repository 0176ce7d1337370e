"""A ladder as a table and as JSON, for `ivi-jax risk`."""

from typing import Any

from ivi_jax.cli.reports.output import show_line, show_table
from ivi_jax.desk.ladder import SPOT_MOVES, VOL_MOVES, Ladder


class LadderReport(Ladder):
    def as_json(self) -> dict[str, Any]:
        moves = {"spot_moves_in_percent": SPOT_MOVES, "vol_moves_in_points": VOL_MOVES}
        return moves | self._asdict() | {"change": self.change()}

    def show(self) -> None:
        show_line("The change in the total, after a move of the spot and of the vol:")
        rows = {f"spot {move:+}%": x for move, x in zip(SPOT_MOVES, self.change().T, strict=True)}
        show_table({"vol": [f"{move:+} points" for move in VOL_MOVES]} | rows)
        show_line(f"each total has a standard error of at most {self.stderr.max():.2g}")
