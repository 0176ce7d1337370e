"""The zip archive of a workbook, and the links between its parts."""

import io
import posixpath
import zipfile
from collections.abc import Mapping
from xml.etree import ElementTree


class Package:
    """A workbook's archive. Its parts are named in lower case, since writers differ in case."""

    def __init__(self, data: bytes, largest: int) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        self.parts = {_plain(part.filename): part for part in self.archive.infolist()}
        if (unpacked := sum(part.file_size for part in self.archive.infolist())) > largest:
            raise ValueError(f"it unpacks to {unpacked / 1e6:.0f} MB, which is over the limit")

    def read(self, name: str) -> bytes:
        part = self.parts[name]
        with self.archive.open(part) as file:
            return file.read(part.file_size)  # Never more than it declares.

    def links(self, source: str) -> dict[str, str]:
        """The parts that `source` points to, both by the link's id and by its kind."""
        folder, name = posixpath.split(source)
        if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in self.parts:
            return {}
        targets = {}
        for link in ElementTree.fromstring(self.read(listing)):
            target = _plain(posixpath.join(folder, link.get("Target", "")))
            if target in self.parts:
                targets[link.get("Id", "")] = target
                targets[posixpath.basename(link.get("Type", ""))] = target
        return targets

    def main_part(self) -> str:
        for usual in ("xl/workbook.xml", "xl/workbook.bin", "content.xml"):
            if usual in self.parts:
                return usual
        return self.links("").get("officeDocument", "")

    def with_parts(self, changed: Mapping[str, bytes]) -> bytes:
        with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
            for name, part in self.parts.items():
                archive.writestr(part.filename, changed.get(name) or self.read(name))
        return data.getvalue()


def _plain(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/").lower()
