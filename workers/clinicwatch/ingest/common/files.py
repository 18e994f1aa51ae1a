"""Opening the files at a path, through folders, archives and compression, and decoding them."""

import bz2
import codecs
import errno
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
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO, Any, NamedTuple

from clinicwatch.errors import InputError

BLOCK_SIZE = 2**22  # How many bytes or characters of a file are in memory at once.
SNIFF_BYTES = 4096  # How much of a file's start is examined to detect its format.
REPLACEMENT_CHARACTER = "\ufffd"

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# UTF-32 comes first, because its byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_EXTENSIONS = re.compile(r"\.[^.]*(\.(gz|xz|bz2))?$", re.IGNORECASE)
# This finds an ISO 8859 character set in MSH-18 of the first message, after any batch headers.
_HL7_CHARACTER_SET = re.compile(
    rb"(?:\W*+[FB]HS[^\r\n]*+)*+\W*MSH(\W)(?:(?:(?!\1)[^\r\n])*\1){16}8859/([1-9]|15)\b"
)


class Source(NamedTuple):
    """One open file of an input, decompressed."""

    name: str
    stream: IO[bytes]
    head: bytes  # The first `SNIFF_BYTES` bytes.
    named_by_user: bool  # False if the user named a folder or archive that holds this file.

    @property
    def stem(self) -> str:
        """The file's name without its folder and extension, such as "p01" for "a/p01.psv.gz"."""
        return _EXTENSIONS.sub("", self.name.rpartition("/")[2])

    def text(self, code_page: str | None) -> io.TextIOWrapper:
        """Open the file as text, using `code_page` if it is not Unicode and declares no other.

        Bytes that do not decode become `REPLACEMENT_CHARACTER`. The readers treat that as an error
        only in a cell that they use.
        """
        return io.TextIOWrapper(self.stream, self._detect_encoding(code_page), errors="replace")

    def _detect_encoding(self, code_page: str | None) -> str:
        for byte_order_marks, encoding in _BYTE_ORDER_MARKS.items():
            if self.head.startswith(byte_order_marks):
                return encoding
        if re.match(rb"(?:[^\0]\0){4}", self.head):
            return "utf-16-le"
        if re.match(rb"(?:\0[^\0]){4}", self.head):
            return "utf-16-be"
        if declared := _HL7_CHARACTER_SET.match(self.head):
            code_page = f"iso8859-{declared[2].decode()}"
        # `--encoding` applies to all of a command's files, some of which may still be UTF-8.
        return code_page if code_page and not self._is_utf8() else "utf-8"

    def _is_utf8(self) -> bool:
        blocks = iter(lambda: self.stream.read(BLOCK_SIZE), b"")
        try:
            for _ in codecs.iterdecode(blocks, "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
        finally:
            self.stream.seek(0)
        return True


def open_sources(path: Path) -> Iterator[Source]:
    """Yield every file at or under a path, in a fixed order.

    Each file stays open only until the next one is requested.
    """
    named_by_user = not path.is_dir()
    with explain_read_errors(str(path)):
        files = [str(path)] if named_by_user else sorted(_walk(path))
    for file in files:
        name = _escape_surrogates(file)
        with explain_read_errors(name), Path(file).open("rb") as stream:
            if not stream.seekable():
                raise InputError(f"{name} is a pipe; save it as a file first")
            yield from _unpack(name, stream, named_by_user)


@contextmanager
def explain_read_errors(name: str) -> Iterator[None]:
    """Turn an error of I/O, decoding or decompression into an `InputError` that names the file."""
    try:
        yield
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, tarfile.TarError) as error:
        if getattr(error, "errno", None) in (
            errno.ENOSPC,
            errno.EDQUOT,
        ):  # Only writing gives these.
            advice = "set TMPDIR to a folder with room"
            raise InputError(f"cannot unpack {name}: {gettempdir()} is full; {advice}") from error
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {name}: {cause}") from error


def not_utf8_error(source: str, line: int, field: str) -> InputError:
    """Return the error that asks for `--encoding` because a field did not decode.

    Code pages cannot be told apart, and a wrong guess would change identifiers.
    """
    advice = "name the file's code page, as in --encoding cp1252"
    return InputError(f"{source} {line}: {field} is not UTF-8; {advice}")


def _walk(folder: Path) -> Iterator[str]:
    for entry in folder.iterdir():
        if _is_hidden(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry)
        else:
            yield str(entry)


def _unpack(name: str, stream: IO[bytes], named_by_user: bool) -> Iterator[Source]:
    """Yield the file itself, or what it holds if it is compressed or is a tar archive."""
    head = stream.read(SNIFF_BYTES)
    stream.seek(0)
    for magic, decompress in _DECOMPRESSORS.items():
        if head.startswith(magic):
            with decompress(stream) as decompressed:
                yield from _unpack(name, decompressed, named_by_user)
            return
    if head[257:263] in (b"ustar\0", b"ustar "):
        yield from _unpack_tar(name, stream)
    else:
        yield Source(name, stream, head, named_by_user)


def _unpack_tar(name: str, stream: IO[bytes]) -> Iterator[Source]:
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for member in archive:
            if not member.isfile() or _is_hidden(PurePath(member.name).name):
                continue
            if content := archive.extractfile(member):
                # The member is copied, because each seek backwards in a compressed archive would
                # decompress it again from the start.
                with SpooledTemporaryFile(BLOCK_SIZE) as copy:
                    shutil.copyfileobj(content, copy)
                    copy.seek(0)
                    member_name = f"{name}/{_escape_surrogates(member.name)}"
                    yield from _unpack(member_name, copy, named_by_user=False)
    # A compressed archive's checksum is only verified when its end is read.
    while stream.read(BLOCK_SIZE):
        pass


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$"))  # Excel's lock files begin with "~$".


def _escape_surrogates(name: str) -> str:
    """Return a file name that can be printed even if its bytes are not UTF-8."""
    return name.encode(errors="backslashreplace").decode()
