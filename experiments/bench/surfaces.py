"""The real files of quotes, which cannot be shipped."""

import os
import sys
from pathlib import Path

FOLDER = Path(os.environ.get("IVI_QUOTES", Path(__file__).parents[3] / "shared" / "market"))


def real_files(*names: str) -> list[Path]:
    """All of them, or none if any is absent."""
    paths = [FOLDER.absolute() / name for name in names]
    if absent := [path for path in paths if not path.exists()]:
        print(f"{absent[0]} is absent: set IVI_QUOTES to its folder", file=sys.stderr)
    return [] if absent else paths
