from datetime import UTC, datetime

import pytest

from clinicwatch.cli.reading import Reader
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile

DIALYSIS = load_profile("dialysis")


def test_bare_date_is_midnight_in_the_profiles_zone_and_repeats_count_once(save):
    path = save("Patient ID;Test date\n007;24.07.2021\n012;04.01.2021\n007;24.07.2021\n")
    assert Reader().positives(path, DIALYSIS).rows() == [
        ("012", datetime(2021, 1, 4, 5, tzinfo=UTC)),
        ("007", datetime(2021, 7, 24, 4, tzinfo=UTC)),
    ]


def test_only_positive_results_count(save, said):
    results = ["Detected", "Not detected", "pending", ""]
    rows = "".join(f"p{n},2021-01-04,{result}\n" for n, result in enumerate(results))
    positives = Reader().positives(save(f"patient_id,time,result\n{rows}"), DIALYSIS)
    assert positives["patient_id"].to_list() == ["p0"]
    assert said()[1:3] == [
        "bad row: visits.csv, line 5: result is neither positive nor negative",
        "warning: negative tests are left out (1 row)",
    ]


def test_folder_is_refused_since_its_visits_would_pass_for_tests(save):
    with pytest.raises(InputError, match="name the file of positive tests"):
        Reader().positives(save("patient_id,time,pulse\np,2021-01-04,70").parent, DIALYSIS)
