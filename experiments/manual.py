"""Writing measured tables into the manual, so that none is typed by hand.

A page marks each with the command that writes it, as in `<!-- make accuracy: prices -->`. What
follows the mark, up to a blank line, is replaced.
"""

import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(line) + " |" for line in (header, *lines))
    return "\n".join([head, "|---" * len(header) + "|", *body])


def marked_for(command: str) -> list[str]:
    """The names of the tables that `command` writes."""
    texts = (page.read_text("utf-8") for page in PAGES)
    return [name for text in texts for name in re.findall(f"<!-- {command}: (.+) -->", text)]


def publish(command: str, name: str, text: str, pages: Sequence[Path] = PAGES) -> None:
    mark = f"<!-- {command}: {name} -->\n"
    if not (found := [page for page in pages if mark in page.read_text("utf-8")]):
        raise SystemExit(f"no page has the mark {mark}")
    for page in found:
        before, _, rest = page.read_text("utf-8").partition(mark)
        after = re.sub(r"\A(.+\n)*", "", rest)
        page.write_text(f"{before}{mark}{text}\n{after}", "utf-8")


def publish_figure(picture: Path) -> None:
    shutil.copy(picture, ROOT / "docs" / "figures")
