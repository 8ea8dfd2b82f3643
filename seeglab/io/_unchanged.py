"""Reading a stored result lazily, while a run or a person may change the disk beneath it."""

from pathlib import Path
from typing import Any, Self

from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from seeglab.io._files import stamp, visible_files
from seeglab.io._store import DamagedStore


class Unchanged(LocalStore):
    """A Zarr group as it was when opened; a file that has since gone or changed is an error.

    Zarr takes an absent chunk for one that holds only the fill value, and does not write such
    chunks. So only the list of files at opening can tell a lost chunk from an empty one.
    """

    def __init__(self, root: Path) -> None:
        super().__init__(root, read_only=True)
        self._stamps = {f.relative_to(root).as_posix(): stamp(f) for f in visible_files(root)}

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    async def get(self, key: str, *args: Any, **keywords: Any) -> Buffer | None:
        if key not in self._stamps:
            return None
        try:
            content = await super().get(key, *args, **keywords)
            if content is not None and stamp(self.root / key) == self._stamps[key]:
                return content
        except FileNotFoundError:
            pass
        raise DamagedStore.at(self.root)
