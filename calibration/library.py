"""The configured calibration files, one for each tuning, as they were when they were last read."""

import dataclasses
import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdpdoa.common.errors import InputError
from pdpdoa.drivers.source import Tuning
from pdpdoa.estimation.arrays.layout import Positions

from .file import Calibration

log = logging.getLogger(__name__)

#: A file's time of change and its inode, or None if it is absent.
FileStamp = tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class CalibrationLibrary:
    #: The array that each file must have been made for.
    positions_m: Positions
    channels: list[int]
    files: Mapping[Path, Calibration]
    stamps: Mapping[Path, FileStamp]
    #: When each file's present content was read, by `time.monotonic`.
    read_times_s: Mapping[Path, float]

    @classmethod
    def read(cls, paths: Sequence[str], positions_m: Positions, channels: list[int]) -> "CalibrationLibrary":
        library = cls(positions_m, channels, {}, {Path(path): _stamp(Path(path)) for path in paths}, {})
        for path in library.stamps:
            library = library._with_file(path)
        return library

    def reloaded(self) -> "CalibrationLibrary":
        """With the files that were written since. It is the same object if there are none."""
        stamps = {path: _stamp(path) for path in self.stamps}
        if stamps == self.stamps:
            return self
        library = dataclasses.replace(self, stamps=stamps)
        for path, stamp in stamps.items():
            try:
                if stamp != self.stamps[path]:
                    library = library._with_file(path)
            except InputError as error:
                log.warning("keeping the calibration in force: %s", error)
        return library

    def __iter__(self) -> Iterator[Calibration]:
        return iter(self.files.values())

    @property
    def needs_raw_phases(self) -> bool:
        """Files of version 1 were made with a recording's stated phase offsets left in its samples."""
        return any(calibration.version == 1 for calibration in self)

    def choose(self, tuning: Tuning, in_force: Calibration | None = None) -> Calibration | None:
        """The one made at this tuning. Failing that, a void one is the best guess: that in force, or the nearest."""
        for calibration in self:
            if not calibration.valid_for.other_tuning(tuning):
                return calibration
        if any(calibration is in_force for calibration in self):
            return in_force
        return min(self, key=lambda other: abs(other.valid_for.frequency_hz - tuning.frequency_hz), default=None)

    def read_at_s(self, calibration: Calibration | None) -> float:
        """When it was read, by `time.monotonic`. It was made before that."""
        return next((self.read_times_s[path] for path, other in self.files.items() if other is calibration), -math.inf)

    def _with_file(self, path: Path) -> "CalibrationLibrary":
        calibration = Calibration.load(path)
        if problem := calibration.valid_for.other_array(self.positions_m, self.channels):
            raise InputError(f"{path}: the calibration {problem}")
        for other_path, other in self.files.items():
            if other_path != path and other.valid_for == calibration.valid_for:
                raise InputError(f"{path}: was made at the same tuning as {other_path}; list only one of them")
        if calibration == self.files.get(path):
            return self  # A file that was only touched or copied must not make a void calibration valid again.
        read_times_s = {**self.read_times_s, path: time.monotonic()}
        return dataclasses.replace(self, files={**self.files, path: calibration}, read_times_s=read_times_s)


def _stamp(path: Path) -> FileStamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ino
