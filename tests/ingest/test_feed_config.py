"""Feed files: a source's own columns, codes, units and zone."""

import pytest

from clinicwatch.errors import InputError

WIDE = "patient_id,time,temp,pulse\n007,2021-01-24 08:30,37.4,70\n007,2021-01-25 08:30,37,\n"
FEED = """
zone = "America/Chicago"
[columns]
patient = "mrn"
time = "taken"
code = "test"
value = "result"
[codes]
temperature = ["TEMP", "Body Temperature"]
hr = 1001
[units]
temperature = "F"
"""


def test_feed_gives_a_source_its_own_columns_codes_units_and_zone(read):
    rows = "24 07:30,TEMP,99.32", "24 07:30,1001,70", "25 07:30,body temperature,98.6"
    long = "MRN,Taken,Test,Result\n" + "".join(f"007,2021-01-{row}\n" for row in rows)
    wide = "mrn,taken,TEMP,1001\n007,2021-01-24 07:30,99.32,70\n007,2021-01-25 07:30,98.6,\n"
    assert read(long, feed=FEED) == read(wide, feed=FEED) == read(WIDE)
    assert read(long, feed=FEED.encode("utf-16")) == read(WIDE)


def test_feeds_code_overrides_the_profiles_and_applies_to_hl7(read):
    text = "MSH|^~\\&|||||2021||ORU^R01\rPID|||p\rOBR|||||||20210104\r"
    text += "OBX||NM|8867-4||20|/min\rOBX||NM|^TEMP||37|C"
    [visit] = read(text, feed='[codes]\nrespiration = "8867-4"\ntemperature = "TEMP"')
    assert (visit["respiration"], visit["temperature"], "pulse" in visit) == (20, 37, False)


@pytest.mark.parametrize(
    ("feed", "cause"),
    [
        ('zone = "CST"', "not a time zone"),
        ('authority = "A"\nqualify = true', "not both"),
        ('authority = " "', "authority"),
        ('[column]\npatient = "mrn"', "unknown field `column`"),
        ('[codes]\nheight = ["H"]', "has 'height', and the profile only temperature"),
        ('[codes]\npulse = ["X"]\nweight = ["x"]', "to both"),
        ('[codes]\npulse = ["X"]\nhr = ["Y"]', "pulse twice"),
        ('[codes]\npulse = ["Weight"]', "name of another measurement"),
        ('[units]\npulse = "kg"', "cannot be converted"),
        ("zone = ", "feed.toml"),
        ('authority = "é"'.encode("cp1252"), "not UTF-8"),
    ],
)
def test_faulty_feed_is_refused_with_its_cause(feed, cause, read):
    with pytest.raises(InputError, match=cause):
        read(WIDE, feed=feed)
