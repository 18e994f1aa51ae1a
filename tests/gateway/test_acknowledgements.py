"""The replies to HL7 messages and batches, as another parser reads them."""

import random

import hl7
import pytest

from clinicwatch.gateway.acknowledgements import acknowledgements
from clinicwatch.gateway.producer import Ack, AckStatus
from tests.ingest.corruption import damaged_text

MESSAGE = b"MSH|^~\\&|LAB|N\xe9RTH|CW|HERE|2021||ORU^R01|id\\F\\1|P|2.3\rPID|||4410\r"
STATUSES = AckStatus.STORED, AckStatus.UNUSABLE, AckStatus.TRY_AGAIN


def codes(content, status, *, is_enhanced):
    replies = acknowledgements(content, Ack(status), is_enhanced=is_enhanced)
    return " ".join(hl7.parse(reply.decode("latin-1"))["MSA.F1"] for reply in replies)


def test_acknowledgement_is_addressed_to_the_sender_and_escapes_its_text():
    [reply] = acknowledgements(MESSAGE, Ack(AckStatus.UNUSABLE, "unit 'a|b^\r\x1cc' is °odd"))
    ack = hl7.parse(reply.decode("latin-1"))
    header = ["CW", "HERE", "LAB", "NéRTH", "ACK", "2.3"]
    assert [ack[f"MSH.F{n}"] for n in (3, 4, 5, 6, 9, 12)] == header
    assert [ack[f"MSA.F{n}"] for n in (1, 2, 3)] == ["AE", "id|1", "unit 'a|b^  c' is ?odd"]
    assert len(ack) == 2


def test_sender_without_an_escape_character_gets_none():
    [reply] = acknowledgements(b"MSH|^~&|||||||ORU|7", Ack(AckStatus.UNUSABLE, "a|b"))
    assert reply.startswith(b"MSH|^~&|")
    assert reply.endswith(b"\rMSA|AE|7|a b\r")


def test_any_damaged_message_gets_an_acknowledgement():
    rng = random.Random(0)
    for _ in range(2000):
        [reply] = acknowledgements(damaged_text(MESSAGE, rng), Ack(AckStatus.TRY_AGAIN, "a|b"))
        header, answer, *_, rest = reply.split(b"\r")
        assert (header[:3], answer[:3], answer[4:6], rest) == (b"MSH", b"MSA", b"AR", b"")


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ("|", ["AA", "AE", "AR"]),
        ("AL|NE", ["CA", "CE", "CR"]),
        ("AL|", ["CA", "CE", "CR"]),
        ("AL|AL", ["CA AA", "CE", "CR"]),
        ("NE|AL", ["AA", "AE", "AR"]),
        ("NE|NE", ["", "", ""]),
        ("ER|NE", ["", "CE", "CR"]),
        ("SU|ER", ["CA", "AE", "AR"]),
    ],
)
def test_msh15_and_msh16_choose_the_answers_only_in_enhanced_mode(conditions, expected):
    content = MESSAGE.replace(b"2.3", b"2.3|||" + conditions.encode())
    assert [codes(content, status, is_enhanced=True) for status in STATUSES] == expected
    assert [codes(content, status, is_enhanced=False) for status in STATUSES] == ["AA", "AE", "AR"]


def test_senders_own_acknowledgement_is_not_answered_in_enhanced_mode():
    assert codes(MESSAGE.replace(b"ORU", b"ACK"), AckStatus.IGNORED, is_enhanced=True) == ""


def test_batch_is_answered_by_a_batch_with_an_acknowledgement_for_each_message():
    messages = b"".join(MESSAGE.replace(b"id\\F\\1", name) for name in (b"a", b"b"))
    content = b"FHS|^~\\&|LAB\rBHS|^~\\&|LAB||||||||B7\r" + messages + b"BTS|2\rFTS|1\r"
    parts = [Ack(AckStatus.STORED), Ack(AckStatus.UNUSABLE, "why")]
    for ack, expected in [
        (Ack(AckStatus.UNUSABLE, "why", parts), [("AA", "a"), ("AE", "b")]),
        (Ack(AckStatus.TRY_AGAIN), [("AR", "a"), ("AR", "b")]),
    ]:
        [reply] = acknowledgements(content, ack)
        [batch] = hl7.parse_file(reply.decode("latin-1"))
        assert [(each["MSA.F1"], each["MSA.F2"]) for each in batch] == expected
        assert [str(batch.header[n]) for n in (5, 12)] == ["LAB", "B7"]
        assert str(batch.trailer) == "BTS|2"
