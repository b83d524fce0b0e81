"""An output folder, whose files are replaced all together or not at all."""

import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mpmap._core.names import band_folder
from mpmap.errors import InputError
from mpmap.io.atomic import reason
from mpmap.parallel.communicator import Communicator


class OutputFolder:
    """A folder for files that match the glob `patterns`. Its other files are never touched.

    The same holds in the subfolder of each band.

    Every method is collective, and only rank 0 looks at the disk.
    """

    def __init__(self, path: str, patterns: Sequence[str], comm: Communicator) -> None:
        self.path, self._patterns, self._comm = Path(path), patterns, comm
        self._staging = self.path / ".unfinished"
        self._spared: set[str] = set()

    def spare(self, inputs: Sequence[str], unwritten: Collection[str] = ()) -> None:
        """Keep the run's `inputs` from harm. Call this before `prepare`.

        One that lies here under a name of the patterns is refused, unless the name is among those
        that the run leaves `unwritten`. It then counts as one of the other files.
        """
        with self._on_disk():
            names = self._matching() if self._comm.rank == 0 else []
            read = set(map(_identity, inputs if names else ())) - {None}
            for name in (name for name in names if _identity(self.path / name) in read):
                if name not in unwritten:
                    raise InputError(
                        f"{self.path / name} is an input of this run, and would be lost; copy it "
                        "elsewhere, or choose another folder"
                    )
                self._spared.add(name)

    def existing(self) -> list[str]:
        with self._on_disk():
            names = self._matching() if self._comm.rank == 0 else []
        return self._comm.broadcast(names)

    def was_interrupted(self) -> bool:
        """Whether an earlier run was stopped while it wrote its results."""
        return self._comm.broadcast(self._comm.rank == 0 and os.path.isdir(self._staging))

    def prepare(self, overwrite: bool) -> None:
        """Make the folder, and refuse one that holds results or cannot be written."""
        if (names := self.existing()) and not overwrite:
            raise InputError(f"{self.path / names[0]} exists; give --overwrite to replace it")
        with self._on_disk():
            if self._comm.rank == 0:
                self.path.mkdir(parents=True, exist_ok=True)
                if not os.access(self.path, os.W_OK | os.X_OK):
                    raise InputError(f"{self.path}: cannot be written: Permission denied")

    @contextmanager
    def replacing(self, last: str) -> Iterator[Path]:
        """A folder to write to. If the block succeeds, its files replace the earlier results.

        The file `last` is removed first and moved in last, so it exists only if all others do.
        """
        first_rank = self._comm.rank == 0
        with self._on_disk():
            if first_rank:
                shutil.rmtree(self._staging, ignore_errors=True)
                self._staging.mkdir()
        try:
            yield self._staging
        except InputError as error:
            if first_rank:
                shutil.rmtree(self._staging, ignore_errors=True)
            raise InputError(str(error).replace(str(self._staging), str(self.path))) from None
        with self._on_disk():
            if first_rank:
                files = (path for path in self._staging.rglob("*") if path.is_file())
                written = (str(path.relative_to(self._staging)) for path in files)
                new = sorted(written, key=lambda name: (name == last, Path(name).name == last))
                for name in [last, *set(self._matching()).difference(new)]:
                    (self.path / name).unlink(missing_ok=True)
                for name in new:
                    (self.path / name).parent.mkdir(exist_ok=True)
                    os.replace(self._staging / name, self.path / name)
                shutil.rmtree(self._staging)
                for folder in self._band_folders():
                    with suppress(OSError):  # it goes only if nothing is left in it
                        folder.rmdir()

    def make(self, subfolders: Iterable[Path]) -> None:
        """Make these subfolders of the folder that `replacing` gave."""
        with self._on_disk():
            for path in subfolders if self._comm.rank == 0 else ():
                path.mkdir()

    def _band_folders(self) -> list[Path]:
        return sorted(self.path.glob(f"{band_folder('')}*"))

    def _matching(self) -> list[str]:
        folders = [self.path, *self._band_folders()]
        found = (path for f in folders for glob in self._patterns for path in sorted(f.glob(glob)))
        names = (str(path.relative_to(self.path)) for path in found)
        return [name for name in names if name not in self._spared]

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        with self._comm.together():
            try:
                yield
            except FileExistsError:
                raise InputError(f"{self.path}: is a file, and not a folder") from None
            except OSError as error:
                raise InputError(f"{self.path}: cannot be written: {reason(error)}") from None


def _identity(path: str | Path) -> tuple[int, int] | None:
    """The device and inode, which all paths to one file share. None if there is no such file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
