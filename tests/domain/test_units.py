import pytest

from clinicwatch.domain.measurements import Measurement
from clinicwatch.domain.units import conversion
from clinicwatch.model.profile import load_profile

MEASUREMENTS = load_profile("dialysis").measurements | load_profile("sepsis").measurements


@pytest.mark.parametrize(
    ("name", "value", "unit", "expected"),
    [
        ("temperature", 104, "deg F", 40),
        ("temperature", 310.15, "K", 37),
        ("weight", 185, "[lb_av]", 83.9146),
        ("systolic", 16, "kPa", 120.01),
        ("systolic", 120, "mm Hg", 120),
        ("pulse", 70, "beats/minute", 70),
        ("albumin", 38, "g/L", 3.8),
        ("ferritin", 500, "µg/L", 500),
        ("creatinine", 88.4, "umol/L", 1),
        ("calcium", 2.5, "mmol/L", 10.02),
        ("sodium", 140, "mEq/L", 140),
        ("lymphocytes", 1100, "{cells}/uL", 1.1),
        ("lymphocytes", 1.1, "x10^3/mcL", 1.1),
        ("lymphocytes", 1.1, "G/L", 1.1),
        ("FiO2", 40, "%", 0.4),
        ("pH", 7.4, "[pH]", 7.4),
        ("pH", 7.4, "", 7.4),
    ],
)
def test_value_is_converted_to_the_profiles_unit(name, value, unit, expected):
    _, factor, offset = conversion(unit, MEASUREMENTS[name])
    assert value * factor + offset == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("weight", "st"),
        ("weight", "cm"),
        ("weight", ""),
        ("calcium", "meq/L"),
        ("lymphocytes", "%"),
    ],
)
def test_unit_that_is_unknown_or_of_another_kind_is_refused(name, unit):
    with pytest.raises(ValueError, match="unit"):
        conversion(unit, MEASUREMENTS[name])


def test_profile_may_use_a_unit_with_an_offset_or_one_of_its_own():
    _, factor, offset = conversion("Cel", Measurement(unit="[degF]"))
    assert 40 * factor + offset == pytest.approx(104)
    assert conversion("mOsm/kg", Measurement(unit="mosm/kg")).factor == 1
