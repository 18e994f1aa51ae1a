"""Finding the messages and headers in HL7 v2 bytes, whose encoding is not yet known.

Fields are read by way of Latin-1, which keeps their bytes in any encoding that extends ASCII.
"""

import re
from codecs import BOM_UTF8
from itertools import islice, pairwise

from clinicwatch.ingest.hl7.parser import Segment, declared_delimiters

# This bounds the dead letters and the answers that one frame can cause.
MAX_BATCH_MESSAGES = 20_000

_MAX_HEADER_BYTES = 4096
# A segment starts a line, perhaps after padding or a byte order mark.
_SEGMENT = rb"(?:\A|[\r\n])(?:[ \t\x0b\x1a\x1c]|%b)*+(%b[^\w\s][^\r\n]*)"


def split_batch(content: bytes) -> list[bytes]:
    """Return each message's bytes. Batch headers stay with the first, and trailers with the last.

    Content with no MSH segment, or with more than `MAX_BATCH_MESSAGES`, is returned in one piece.
    """
    headers = re.finditer(_SEGMENT % (BOM_UTF8, b"MSH"), content)
    starts = [header.start(1) for header in islice(headers, MAX_BATCH_MESSAGES + 1)]
    if len(starts) > MAX_BATCH_MESSAGES:
        return [content]
    return [content[start:end] for start, end in pairwise([0, *starts[1:], len(content)])]


def read_header(content: bytes, name: str = "MSH") -> Segment:
    """Return the first MSH, BHS or FHS segment, or an empty segment if it cannot be read."""
    found = re.search(_SEGMENT % (BOM_UTF8, name.encode()), content)
    text = found[1][:_MAX_HEADER_BYTES].decode("latin-1") if found else ""
    delimiters = declared_delimiters(text)
    return Segment(text, delimiters) if delimiters else Segment()
