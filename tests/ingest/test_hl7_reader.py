"""Reading visits from HL7 v2 messages."""

from datetime import UTC, datetime

import hl7
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from clinicwatch.errors import InputError
from clinicwatch.ingest.hl7.parser import Segment

PULSE = "OBX|1|NM|147842^MDC_ECG_HEART_RATE^MDC||70|264864^MDC_DIM_BEAT_PER_MIN^MDC|||||F"


def message(*segments, kind="ORU^R01", sent="20210104090000", patient="007^^^A^MR"):
    header = f"MSH|^~\\&|engine|c-2|||{sent}||{kind}|1|P|2.6"
    return "\r".join([header, f"PID|||{patient}", "OBR|1||order|||| 20210104083000", *segments, ""])


def obx(value, unit="Cel", status="F", kind="NM", time=""):
    return f"OBX|2|{kind}|8310-5^Temperature^LN||{value}|{unit}|||||{status}|||{time}"


def temperatures(visits):
    return [visit.get("temperature") for visit in visits]


@pytest.mark.parametrize(
    "pack",
    [
        lambda text: text,
        lambda text: text.replace("\r", "\r\n\n"),
        lambda text: f"\x0b{text}\x1c\r",
        lambda text: f"FHS|^~\\&\rBHS|^~\\&\r{text}BTS|1\rFTS|1\r",
        lambda text: text.replace("|", "!").replace("^", "@"),
        lambda text: f"\x0b{message(kind='ADT^A08')[:-1]}\x1c\x0b{text}\x1c",
        lambda text: text.replace("^~\\&", "^~&"),
        lambda text: text.replace("^~\\&", "^~\\"),
        lambda text: text.replace("^~\\&", "^~"),
        lambda text: text.replace("^~\\&", "^~\\\\&"),
        lambda text: text.replace("\rOBX|2", "\rNTE|1||a\x0bMSH b\x1cPID|c\rOBX|2"),
    ],
    ids=[
        *("plain", "line ends", "MLLP", "batch", "other separators", "MLLP without CR"),
        *("no escape", "no subcomponent", "neither", "doubled escape", "control bytes in a note"),
    ],
)
def test_message_is_the_visit_that_a_table_would_give(pack, read, stderr_lines):
    table = "patient_id,time,clinic_id,temp,pulse\n007,2021-01-04 08:30,c-2,37,70"
    assert read(pack(message(PULSE, obx(98.6, "[degF]^^UCUM")))) == read(table)
    assert stderr_lines() == []


def test_record_number_facility_county_and_escapes_are_read(read):
    patient = "99^^^A^SS~a\\T\\b^^^A^MR||||||||^^^^^^^^25017"
    [visit] = read(message("PV1||O|ward^^^c-9", PULSE, patient=patient))
    assert (visit["patient_id"], visit["clinic_id"], visit["region"]) == ("a&b", "c-9", "25017")


def test_declared_character_set_is_honoured(read):
    text = message(PULSE, patient="é1").replace("|2.6", "|2.6||||||8859/1")
    assert read(text.encode("latin-1"))[0]["patient_id"] == "é1"


def test_second_patient_in_a_message_takes_nothing_from_the_first(read, stderr_lines):
    second = ["PID|||008", obx(38), obx(39, time="202101050830")]
    visits = read(message(PULSE, *second))
    assert [(v["patient_id"], v.get("temperature")) for v in visits] == [("007", None), ("008", 39)]
    assert stderr_lines()[0] == "bad row: visits.csv, line 6: time is missing"


def test_obx_time_takes_precedence_and_msh7_gives_the_default_offset(read):
    visits = read(message(PULSE, obx(37, time="202101041000-0500"), sent="202101041600+0100"))
    assert [visit["time"] for visit in visits] == [
        datetime(2021, 1, 4, 7, 30, tzinfo=UTC),
        datetime(2021, 1, 4, 15, tzinfo=UTC),
    ]


@pytest.mark.parametrize(
    ("status", "value", "expected"),
    [
        ("C", 38, 38),
        ("C", '""', None),
        ("D", "", None),
        ("W", 37, None),
        ("P", 38, 37),
        ("X", 0, 37),
    ],
)
def test_later_message_revises_a_final_result_as_its_status_says(status, value, expected, read):
    text = message(PULSE, obx(37)) + message(obx(value, status=status))
    assert temperatures(read(text)) == [expected]


def test_structured_number_is_read_as_its_limit(read):
    assert temperatures(read(message(obx(">^42", kind="SN")))) == [42]


def test_temperature_of_a_specimen_is_not_the_patients(read):
    assert temperatures(read(message(PULSE, "SPM|1", obx(4)))) == [None]


def test_other_messages_are_counted_and_ignored(read, stderr_lines):
    assert temperatures(read(message(kind="ORM^O01") + message(PULSE))) == [None]
    assert stderr_lines() == [
        "warning: messages other than ORU, OUL and ADT are ignored (1 message)"
    ]


@pytest.mark.parametrize(
    ("segment", "cause"),
    [
        (obx(30, "[degRe]"), "temperature: the unit '[degRe]' cannot be converted to Cel"),
        (obx(37, ""), "temperature: no unit is given, and the profile's is Cel"),
        (obx("37,500"), "temperature is not a number"),
        (obx("37~38"), "temperature is not a number"),
        (obx("^37^-^38", kind="SN"), "temperature is not a number"),
        (obx(37, status="Q"), "OBX-11 is not a result status"),
        (f"MSH|^\r{obx(37)}", "the message has no readable MSH segment"),
    ],
)
def test_bad_segment_is_reported_by_its_line_and_the_rest_are_read(
    segment, cause, read, stderr_lines
):
    assert temperatures(read(message(PULSE, segment))) == [None]
    noun = "value" if "not a number" in cause else "row"
    assert stderr_lines()[0] == f"bad {noun}: visits.csv, line 5: {cause}"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 200), st.integers(0, 9), st.text("|^~\\&\r\0X1", max_size=4))
def test_damaged_message_never_harms_the_one_before(read, offset, cut, damage):
    first = message(PULSE, patient="first")
    [expected] = read(first)
    second = message(obx(37), PULSE)
    assert expected in read(first + second[: 3 + offset] + damage + second[3 + offset + cut :])


def test_unreadable_escape_neither_shortens_a_patient_id_nor_reaches_the_log(
    read, stderr_lines, caplog
):
    [visit] = read(message(PULSE, patient="a\\b") + message("PV1|||^^^c\\Q\\", PULSE))
    assert visit["patient_id"] == "007"
    assert stderr_lines()[0].endswith("line 4: PID-3 has an escape sequence that cannot be read")
    assert caplog.records == []


def test_character_set_is_found_behind_batch_headers(read):
    text = message(PULSE, patient="é1").replace("|2.6", "|2.6||||||8859/1")
    batch = f"FHS|^~\\&|{'x' * 600}\rBHS|^~\\&\r{text}BTS|1\rFTS|1\r"
    assert read(batch.encode("latin-1"))[0]["patient_id"] == "é1"


def test_date_with_an_offset_is_that_days_midnight(read):
    [visit] = read(message(obx(37, time="20210107-0800")))
    assert visit["time"] == datetime(2021, 1, 7, 8, tzinfo=UTC)


def test_newest_correction_is_current_wherever_it_is_in_the_file(read):
    newer, older = (message(obx(t, status="C"), sent=f"2021010{t - 30}") for t in (39, 36))
    assert temperatures(read(newer + older + message(obx(37)))) == [39]


def test_order_cancelled_without_obx_withdraws_its_observations_for_that_patient_only(read):
    cancelled = message().replace("20210104083000", "20210104083000" + "|" * 18 + "X")
    visits = read(message(obx(39)) + message(obx(37), patient="008") + cancelled)
    assert temperatures(visits) == [37]


def test_preliminary_result_that_cannot_be_obtained_after_all_is_withdrawn(read):
    text = message(PULSE, obx(39, status="P")) + message(obx("", status="X"))
    assert temperatures(read(text)) == [None]


def test_patient_who_goes_by_two_ids_stops_the_reading_unless_the_feed_chooses(read):
    text = message(obx(37), patient="1^^^A^MR~2^^^B^MR") + message(PULSE, patient="2^^^B^MR")
    with pytest.raises(InputError, match="goes by another id"):
        read(text)
    assert [visit["patient_id"] for visit in read(text, feed='authority = "B"')] == ["2"]


@given(
    st.lists(st.text("ab1 |^~&", max_size=12), max_size=6),
    st.sampled_from(["", "\\F\\\\S\\", "\\X41\\\\E\\"]),
)
def test_fields_are_those_that_another_parser_finds(fields, escapes):
    text = "|".join(["ZZZ", *fields, f"x{escapes}x"])
    reference = hl7.parse(f"MSH|^~\\&|\r{text}")[1]
    for field in range(1, len(reference)):
        for component in (1, 2, 3):
            try:
                expected = str(reference.extract_field(1, field, 1, component, 1)).strip()
            except IndexError:
                expected = ""
            assert Segment(text).get(field, component) == expected


def test_field_that_ends_like_a_segment_name_and_trailing_log_lines_are_harmless(
    read, stderr_lines
):
    text = message(obx(37)).replace("order||||", "order|LIPID|||") + "09:00 | INFO | sent\n"
    assert (temperatures(read(text)), stderr_lines()) == ([37], [])


def with_order_status(text, status):
    return text.replace("20210104083000", "20210104083000" + "|" * 18 + status)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (("F", "F"), ("C", ""), [39.9]),
        (("F", "F"), ("C", "F"), [39.9]),
        (("P", ""), ("F", ""), [39.9]),
        (("F", "F"), ("C", "P"), [36.4]),
    ],
)
def test_order_status_stands_in_for_that_of_its_observations(first, second, expected, read):
    text = "".join(
        with_order_status(message(obx(value, status=status)), order_status)
        for value, (order_status, status) in ((36.4, first), (39.9, second))
    )
    assert temperatures(read(text)) == expected


def test_final_observation_beside_a_marked_correction_corrects_nothing(read):
    later = message(PULSE.replace("|F", "|C"), obx(37, time="202101041100"))
    assert temperatures(read(message(obx(39.9)) + with_order_status(later, "C"))) == [39.9, 37]


@pytest.mark.parametrize(
    ("segment", "hints"),
    [
        (obx("39,9"), {}),
        (obx(">^39,9", kind="SN"), {}),
        (obx("103,82", "[degF]"), {}),
        (obx("39,900"), {"decimal": "comma"}),
    ],
)
def test_decimal_comma_is_read_where_it_has_one_meaning(segment, hints, read):
    assert temperatures(read(message(segment), **hints)) == [39.9]


@pytest.mark.parametrize(
    ("value", "unit"), [(37, b"\xb0C"), (98.6, b"\xbaF"), (37, b"^\xf8C"), (37, "Â°C".encode())]
)
def test_degree_sign_is_read_in_an_undeclared_encoding(value, unit, read):
    assert temperatures(read(message(obx(value)).encode().replace(b"Cel", unit))) == [37]


def test_micro_sign_is_read_in_an_undeclared_encoding(read):
    text = message("OBX|1|NM|2160-0||88.4|µmol/L|||||F")
    assert read(text.encode("latin-1"), "sepsis") == read(text, "sepsis")


def test_time_comes_from_a_later_specimen_of_the_same_order_only(read, stderr_lines):
    def specimen(time):
        return "SPM" + "|" * 17 + time

    orders = [
        *("OBR|1||a", obx(36)),
        *("OBR|2||b", obx(37), specimen("202101050800^202101050805")),
        *("OBR|3||c", obx(38), specimen("202101060800"), specimen("202101070800")),
    ]
    [visit] = read(message(*orders))
    assert (visit["temperature"], visit["time"]) == (37, datetime(2021, 1, 5, 13, tzinfo=UTC))
    assert sum(line.endswith("time is missing") for line in stderr_lines()) == 2


def test_adt_observation_takes_the_events_time_only_on_arrival(read, stderr_lines):
    def adt(event, segment):
        return f"MSH|^~\\&|||||2021||ADT^{event}|1|P|2.5\rEVN||202101050800\rPID|||7\r{segment}\r"

    text = adt("A08", obx(37, time="202101040800")) + adt("A04", obx(38)) + adt("A08", obx(39))
    assert [(visit["time"].day, visit["temperature"]) for visit in read(text)] == [(4, 37), (5, 38)]
    assert stderr_lines()[0].endswith("time is missing")


def test_measurement_in_a_message_that_is_not_read_is_a_bad_row(read, stderr_lines):
    assert temperatures(read(message(obx(39.9), kind="ORM^O01") + message(PULSE))) == [None]
    assert stderr_lines()[0].startswith("bad row: visits.csv, line 1: results are read only from")


def test_undeclared_delimiter_is_part_of_a_patient_id(read):
    text = message(PULSE, patient="a&b\\c").replace("^~\\&", "^~")
    assert read(text)[0]["patient_id"] == "a&b\\c"


def test_decimal_comma_is_unreadable_if_the_user_says_point(read):
    assert temperatures(read(message(PULSE, obx("39,9")), decimal="point")) == [None]
