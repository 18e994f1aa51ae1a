"""From a path to the files in it, and from a file's bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from tempfile import SpooledTemporaryFile
from typing import IO, Any, NamedTuple

from clinicwatch.errors import InputError

BLOCK = 2**22  # how much of a file is in memory at once
SNIFF_BYTES = 4096
UNDECODABLE = "\ufffd"

_COMPRESSION: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {  # UTF-32 first, since its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_EXTENSIONS = re.compile(r"\.[^.]*(\.(gz|xz|bz2))?$", re.IGNORECASE)
_HL7_CHARACTER_SET = re.compile(
    rb"(?:\W*+[FB]HS[^\r\n]*+)*+\W*MSH(\W)(?:(?:(?!\1)[^\r\n])*\1){16}8859/([1-9]|15)\b"
)


class Source(NamedTuple):
    """One file, decompressed."""

    name: str
    stream: IO[bytes]
    head: bytes  # enough to tell its format
    alone: bool  # named by the user, not found in a folder or an archive

    @property
    def stem(self) -> str:
        return _EXTENSIONS.sub("", self.name.rpartition("/")[2])

    def text(self, code_page: str | None) -> io.TextIOWrapper:
        """Bytes that do not decode become `UNDECODABLE`, which matters only in a cell we use."""
        return io.TextIOWrapper(self.stream, self._encoding(code_page), errors="replace")

    def _encoding(self, code_page: str | None) -> str:
        for marks, encoding in _MARKS.items():
            if self.head.startswith(marks):
                return encoding
        if re.match(rb"(?:[^\0]\0){4}", self.head):
            return "utf-16-le"
        if re.match(rb"(?:\0[^\0]){4}", self.head):
            return "utf-16-be"
        if declared := _HL7_CHARACTER_SET.match(self.head):
            code_page = f"iso8859-{declared[2].decode()}"
        # One option serves all of a command's files, and some of them may be UTF-8 all the same.
        return code_page if code_page and not self._is_utf8() else "utf-8"

    def _is_utf8(self) -> bool:
        try:
            for _ in codecs.iterdecode(iter(lambda: self.stream.read(BLOCK), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
        finally:
            self.stream.seek(0)
        return True


def sources(path: Path) -> Iterator[Source]:
    """Every file at or under a path, in a fixed order. Each is open until the next is asked for."""
    alone = not path.is_dir()
    with readable(str(path)):
        files = [str(path)] if alone else sorted(_walk(path))
    for file in files:
        name = _printable(file)
        with readable(name), Path(file).open("rb") as stream:
            if not stream.seekable():
                raise InputError(f"{name} is a pipe; save it as a file first")
            yield from _unwrap(name, stream, alone)


@contextmanager
def readable(name: str) -> Iterator[None]:
    """Blame a failure to read on the file."""
    try:
        yield
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, tarfile.TarError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {name}: {cause}") from error


def _walk(folder: Path) -> Iterator[str]:
    for entry in folder.iterdir():
        if not _is_hidden(entry.name):
            yield from _walk(entry) if entry.is_dir() else [str(entry)]


def _unwrap(name: str, stream: IO[bytes], alone: bool) -> Iterator[Source]:
    head = stream.read(SNIFF_BYTES)
    stream.seek(0)
    for magic, decompress in _COMPRESSION.items():
        if head.startswith(magic):
            with decompress(stream) as inner:
                yield from _unwrap(name, inner, alone)
            return
    if head[257:263] not in (b"ustar\0", b"ustar "):
        yield Source(name, stream, head, alone)
        return
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for member in archive:
            wanted = member.isfile() and not _is_hidden(PurePath(member.name).name)
            if content := wanted and archive.extractfile(member):
                # A copy, because each seek back in a compressed archive starts again at its top.
                with SpooledTemporaryFile(BLOCK) as copy:
                    shutil.copyfileobj(content, copy)
                    copy.seek(0)
                    yield from _unwrap(f"{name}/{_printable(member.name)}", copy, alone=False)
    while stream.read(BLOCK):  # the checksum of a compressed archive comes last
        pass


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$"))  # the second is Excel's lock file


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()
