import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinicwatch.domain.numbers import interpretations, read_value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("37.4", 37.4), (" -.5 ", -0.5), ("1e3", 1000), ("−0.4", -0.4), ("３７．４", 37.4)],
        *[("<0.5", 0.5), (">= 200", 200), ("≤3", 3), ("1.250", 1.25)],
        *[(missing, None) for missing in ("", " ", "NA", "n/a", "NaN", "NULL", "#N/A", "-", ".")],
    ],
)
def test_text_has_its_documented_reading(text, value):
    assert read_value(text) == value


@pytest.mark.parametrize(
    "text", ["high", "37,4", "1,250", "1_0", "inf", "1e999", "<", "120/80", "37 C", "10²", "1.2.3"]
)
def test_other_text_is_refused_and_the_error_does_not_quote_it(text):
    with pytest.raises(ValueError, match=r"^not a number$"):
        read_value(text)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_survives_being_written(value):
    assert read_value(repr(value)) == value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.250", {"point": 1.25, "comma": 1250}),
        ("0,250", {"comma": 0.25}),
        ("1,250.5", {"point": 1250.5}),
        ("1.249.440", {"comma": 1249440}),
        ("1\u00a0250,5", {"comma": 1250.5}),
        ("12", {"point": 12, "comma": 12}),
        ("1,25,0", {}),
    ],
)
def test_number_is_read_under_each_decimal_mark_that_fits(text, expected):
    assert interpretations(text) == expected
