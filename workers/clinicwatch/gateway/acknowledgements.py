"""HL7 v2 acknowledgements, in the original and the enhanced mode, for messages and batches."""

from datetime import UTC, datetime
from uuid import uuid4

from clinicwatch.gateway.producer import Ack, AckStatus
from clinicwatch.ingest.hl7.batches import read_header, split_batch
from clinicwatch.ingest.hl7.parser import Segment

# The second letter of MSA-1, which is "A" for any other status.
_FAILURE_LETTERS = {AckStatus.UNUSABLE: "E", AckStatus.TRY_AGAIN: "R"}


def acknowledgements(content: bytes, ack: Ack, *, is_enhanced: bool = False) -> list[bytes]:
    """Return the replies to one frame, each of which is to be sent in a frame of its own.

    A batch gets one reply that answers all its messages, because its sender reads only one.
    """
    messages = split_batch(content)
    replies = [
        _ack_message(msh, code, part.text)
        for msh, part in zip(
            map(read_header, messages), ack.parts or [ack] * len(messages), strict=True
        )
        for code in _codes(msh, part.status, is_enhanced)
    ]
    bhs, fhs = read_header(messages[0], "BHS"), read_header(messages[0], "FHS")
    if replies and (len(messages) > 1 or bhs.name or fhs.name):
        batch = _enclose("".join(replies), bhs, "BTS", len(replies))
        replies = [_enclose(batch, fhs, "FTS", 1)]
    return [reply.encode("latin-1") for reply in replies]


def _codes(msh: Segment, status: AckStatus, is_enhanced: bool) -> list[str]:
    """Return MSA-1 of each acknowledgement that a message is due."""
    letter = _FAILURE_LETTERS.get(status, "A")
    if is_enhanced and msh.get(9) == "ACK":  # This answers ours, and a reply would start a loop.
        return []
    conditions = {"C": msh.get(15).upper(), "A": msh.get(16).upper()}  # Commit and application.
    if not is_enhanced or not any(conditions.values()):
        return [f"A{letter}"]
    unmet = ("", "NE", "ER" if letter == "A" else "SU")
    codes = [level + letter for level, condition in conditions.items() if condition not in unmet]
    return codes if letter == "A" else codes[:1]  # A failure ends the exchange.


def _ack_message(msh: Segment, code: str, text: str) -> str:
    delimiters = msh.delimiters
    header = [
        "MSH",
        *_return_address(msh),
        "",  # security
        delimiters.component.join(["ACK", delimiters.escaped(msh.get(9, 2)), "ACK"]),
        _new_control_id(),
        msh.raw(11) or "P",  # processing id
        msh.raw(12) or "2.5.1",  # version
    ]
    msa = ["MSA", code, msh.raw(10)]
    if text:
        msa.append(delimiters.escaped(text.encode("ascii", "replace").decode()))
    return _segment(msh, header) + _segment(msh, msa)


def _enclose(body: str, header: Segment, trailer: str, count: int) -> str:
    """Put a reply between the answer to a BHS or FHS and its trailer, if the sender wrote one."""
    if not header.name:
        return body
    # Fields 8 to 10 stay empty, and field 12 refers to the sender's control id.
    fields = [header.name, *_return_address(header), "", "", "", _new_control_id(), header.raw(11)]
    return _segment(header, fields) + body + _segment(header, [trailer, str(count)])


def _return_address(header: Segment) -> list[str]:
    """Return fields 2 to 7 of the reply to a header, in which sender and receiver change places."""
    encoding_characters = header.raw(2) or "".join(header.delimiters[1:])
    now = f"{datetime.now(UTC):%Y%m%d%H%M%S%z}"
    return [encoding_characters, *map(header.raw, (5, 6, 3, 4)), now]


def _segment(header: Segment, fields: list[str]) -> str:
    """Return a segment in the delimiters of `header`, without bytes that could end its frame."""
    return header.delimiters.field.join(fields).replace("\x0b", " ").replace("\x1c", " ") + "\r"


def _new_control_id() -> str:
    return uuid4().hex[:20]
