"""What a finished block leaves behind: an empty file with all in its name, so that a listing reads many."""

from dataclasses import dataclass

from xr_mueller._fs.path import FsPath


@dataclass(frozen=True)
class Receipt:
    page: int
    block: str
    checksum: int
    counts: list[int]

    @property
    def path(self) -> str:
        return _folder(self.page) + "_".join(map(str, [self.block, self.checksum, *self.counts]))


def _folder(page: int) -> str:
    """Each page has one, so that no listing is long. A small run needs none."""
    return f"{page}/" if page else ""


class Receipts:
    """Those of one job."""

    def __init__(self, place: FsPath) -> None:
        self.place = place

    def add(self, receipt: Receipt) -> None:
        self.place.write_bytes(receipt.path, b"")

    def withdraw(self, receipt: Receipt) -> None:
        (self.place / receipt.path).remove()

    def of_page(self, page: int) -> list[Receipt]:
        names = (self.place / _folder(page).rstrip("/")).listdir()
        parts = (name.split("_") for name in names if "_" in name and "." not in name)
        return [
            Receipt(page, block, int(checksum), list(map(int, counts))) for block, checksum, *counts in parts
        ]

    def pages_begun(self) -> int:
        """The number of the first page from which on there are none."""
        return max((int(name) + 1 if name.isdecimal() else 1 for name in self.place.listdir()), default=0)
