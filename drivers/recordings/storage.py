"""One interface for a file on disk and a member of a tar or zip archive, which is read without unpacking it."""

import contextlib
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from pdpdoa.common.errors import InputError

#: What the standard library raises for an unreadable file or a damaged archive.
READ_ERRORS = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
#: Bounds the memory that an archive's list of files takes.
MAX_ARCHIVE_MEMBERS = 10_000
#: Bounds the memory that the read of one block takes.
MAX_READ_BYTES = 64 << 20
#: The size of a sample in the widest format, complex128.
MAX_SAMPLE_BYTES = 16


@dataclass(frozen=True)
class StoredFile:
    #: What messages call it.
    label: str
    name: str
    size: int
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    #: Finds a file beside this one by its name, or raises `InputError`.
    sibling: Callable[[str], "StoredFile"]

    def read(self, limit_bytes: int) -> bytes:
        if self.size > limit_bytes:
            raise InputError(f"{self.label}: is larger than the limit of {limit_bytes >> 20} MiB for metadata")
        with reading(self.label), self.open() as file:
            return file.read(limit_bytes)


def max_block_samples(channels: int) -> int:
    return MAX_READ_BYTES // (MAX_SAMPLE_BYTES * channels)


@contextlib.contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that names the file."""
    try:
        yield
    except READ_ERRORS as error:
        raise InputError(f"{label}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def on_disk(path: Path) -> StoredFile:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a usable file name")
    with reading(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: is not a plain file")
    return StoredFile(
        label=str(path),
        name=path.name,
        size=size,
        open=lambda: path.open("rb"),
        sibling=lambda name: on_disk(path.parent / name),
    )


def in_archive(path: Path) -> list[StoredFile]:
    """The files of a tar archive, compressed or not, or of a zip archive."""
    files: dict[str, StoredFile] = {}

    def add(member: str, size: int, entry: tarfile.TarInfo | None) -> None:
        """`entry` is None for a member of a zip archive."""
        member_path = PurePosixPath(member)

        @contextlib.contextmanager
        def open_member() -> Iterator[IO[bytes]]:
            # Each reader opens the archive anew, since a compressed one cannot seek backward cheaply.
            if entry is None:
                with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                    yield file
            else:
                with tarfile.open(path) as tar:
                    yield tarfile.ExFileObject(tar, entry)

        def sibling(name: str) -> StoredFile:
            if beside := files.get(str(member_path.parent / name)):
                return beside
            elsewhere = [file for file in files.values() if file.name == name]
            if len(elsewhere) != 1:
                raise InputError(f"{path}: the archive lacks {name}")
            return elsewhere[0]

        if len(files) >= MAX_ARCHIVE_MEMBERS:
            raise InputError(f"{path}: the archive holds more than the limit of {MAX_ARCHIVE_MEMBERS} files")
        if not member_path.name.startswith("._"):  # macOS adds one of these for each file.
            files[str(member_path)] = StoredFile(f"{path}:{member}", member_path.name, size, open_member, sibling)

    with reading(path):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                for info in archive.infolist():
                    add(info.filename, info.file_size, None)
        else:
            if not tarfile.is_tarfile(path):
                raise InputError(f"{path}: is not a tar archive, as a .sigmf file should be")
            with tarfile.open(path) as tar:
                for entry in tar:
                    if entry.isfile():
                        add(entry.name, entry.size, entry)
    return list(files.values())


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts frame_9 before frame_10."""
    parts = re.split(r"([0-9]+)", name)  # Text and numbers alternate, and text comes first.
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
