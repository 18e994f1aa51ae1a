import pytest

from clinicwatch.domain.measurements import Measurement, Vocabulary
from clinicwatch.errors import InputError
from clinicwatch.model.profile import BUILT_IN, load_profile


@pytest.mark.parametrize(
    ("name", "expected"),
    [(" Weight Gain", "weight_gain"), ("heartRate", "pulse"), ("lymphocytes %", None), ("", None)],
)
def test_name_resolves_by_case_spacing_and_alias(name, expected):
    assert load_profile("dialysis").resolve(name) == expected


def test_alias_of_two_measurements_is_refused():
    clashing = {"pulse": Measurement(aliases=("rate",)), "breaths": Measurement(aliases=("Rate",))}
    with pytest.raises(InputError, match="'rate' to both pulse and breaths"):
        Vocabulary(measurements=clashing).resolve("pulse")


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_loinc_codes_have_the_right_check_digit(name):
    codes = [code for code in load_profile(name).codes if "-" in code]
    assert len(codes) > 20
    for code in codes:
        digits = reversed(code.replace("-", ""))
        weighted = [int(digit) * (1 + index % 2) for index, digit in enumerate(digits)]
        luhn_sum = sum(number // 10 + number % 10 for number in weighted)
        assert luhn_sum % 10 == 0, code
