"""Tests of the command `positives`, and of `train` and `evaluate` with --from-audit."""

import json
import re
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from clinicwatch.model.directory import TrainedModel
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.audit_builder import AuditBuilder, day
from tests.pipeline.test_observations import hl7
from tests.servers import sql

COVID = "OBX|1|CWE|94500-6||260373001^Detected||||||F"


@pytest.fixture
def url(database, empty_database_url, monkeypatch):
    monkeypatch.setenv("CLINICWATCH_DATABASE", empty_database_url)
    return empty_database_url


@pytest.fixture
def ward(url, database, dialysis_model):
    return AuditBuilder(database, dialysis_model)


@pytest.fixture
def load(run, tmp_path):
    """A function that runs `positives` on a file with some content, and returns its stderr."""

    def load(content, *flags, code=0):
        (tmp_path / "tests").write_text(content)
        return run("positives", tmp_path / "tests", *flags, code=code).err

    return load


@pytest.fixture
def site(url, database, dialysis_engine, feed, run, tmp_path):
    """The folder of a feed that has been backfilled, and whose positives are loaded."""
    Pipeline(dialysis_engine, database).backfill(feed.visits, MemoryStore())
    feed.write(tmp_path)
    run("positives", tmp_path / "positives.csv")
    return tmp_path


def current_positives(url):
    return sql(url, "SELECT patient_id, has_visits FROM audit.positives ORDER BY 1")


def test_positives_are_loaded_once_and_unmatched_ones_are_named(ward, url, load):
    ward.visit("007")
    table = "patient_id,time\n007,2021-03-02\n7,2021-03-03\n"
    output = load(table)
    assert "no visit names patient '7', positive on 2021-03-03" in output
    assert "'007'" not in output
    assert "Added 2 positives" in output
    assert "Added 0 positives" in load(table)
    assert current_positives(url) == [("007", True), ("7", False)]
    assert sql(url, "SELECT count(*), min(time) FROM audit.test_results") == [
        (2, datetime(2021, 3, 2, 5, tzinfo=UTC))
    ]


def test_withdrawal_survives_a_reload_but_not_a_higher_revision(ward, url, load):
    table = "patient_id,time\np,2021-03-02\nq,2021-03-02\n"
    load(table)
    assert "withdrew 1" in load("patient_id,time,withdrawn\np,2021-03-02,true\n")
    assert "a later version withdrew them" in load(table)
    assert current_positives(url) == [("q", False)]
    assert "of no positive" in load("patient_id,time\nq,2021-03-09\n", "--withdraw")
    load("patient_id,time,revision,result\np,2021-03-02,1,positive\nq,2021-03-02,1,negative\n")
    assert current_positives(url) == [("p", False)]
    assert "a higher `revision` stands" in load(table, "--withdraw")


@pytest.mark.parametrize("order", [1, -1])
def test_correction_in_another_file_withdraws_whichever_comes_first(ward, url, load, order):
    corrected = hl7("OBX|1|CWE|94500-6||260415000^Not detected||||||C", sent="20210105090000")
    for message in [hl7(COVID), corrected][::order]:
        load(message)
    assert current_positives(url) == []


def test_result_from_hl7_can_be_withdrawn_by_its_own_file(ward, url, load):
    load(hl7(COVID))
    assert current_positives(url) == [("p", False)]
    load(hl7(COVID), "--withdraw")
    assert current_positives(url) == []


def test_erasing_a_patient_removes_their_lab_tests(ward, url, load):
    load("patient_id,time\np,2021-03-02\nq,2021-03-02\n")
    sql(url, "SELECT audit.erase_patient('p', 'asked')")
    assert sql(url, "SELECT patient_id FROM audit.test_results") == [("q",)]


def test_audit_without_a_model_or_positives_says_what_to_do(url, run, load, tmp_path):
    assert "give --profile" in load("patient_id,time\np,2021-03-02\n", code=2)
    refused = run("train", "--from-audit", "--profile", "dialysis", "--out", tmp_path, code=2)
    assert "clinicwatch positives" in refused.err
    assert "either" in run("evaluate", code=2).err


def test_audited_alerts_are_evaluated_as_staff_received_them(ward, url, run, load):
    for patient in ("early", "late", "missed", "well", "retracted", "recent", "urgent", "delayed"):
        for number in range(0, 41, 2):
            ward.visit(patient, day(number))
    ward.alert("early", day(17.1))
    ward.alert("late", day(23.1))
    ward.alert("well", day(5.1))
    ward.alert("recent", day(39.1))
    ward.alert("urgent", day(19.1), mutes=False, limits=["pulse"])
    ward.alert("delayed", day(19.1), raised_at=day(22))
    ward.insert("retractions", alert_id=ward.alert("retracted", day(5.1)), seq=1)
    ill = "early", "late", "missed", "urgent", "delayed"
    load("patient_id,time\nnobody,2021-03-09\n" + "".join(f"{p},{day(20)}\n" for p in ill))

    result = run("evaluate", "--from-audit", "--json")
    summary = json.loads(result.out)
    counts = {
        name: [metrics[key] for key in ("alerts", "caught", "caught_before_test", "false_alerts")]
        for name, metrics in summary["methods"].items()
    }
    assert counts == {
        "raised": [4, 3, 1, 1],
        "raised_with_limits": [5, 4, 2, 1],
        "watch_as_shown": [6, 4, 3, 2],
    }
    assert summary["expected_load"]["alerts"] == 5
    assert list(summary["equal_loads"][0]["methods"]) == ["audited_risk", "time_in_care", "news2"]
    assert (summary["episodes"], summary["unmatched_positives"]) == (5, 1)
    assert datetime.fromisoformat(summary["until"]) == day(40) - timedelta(days=8)
    assert "'nobody'" in result.err
    assert "An alert prompts a test" in " ".join(run("evaluate", "--from-audit").out.split())


def test_alert_that_was_published_later_counts_from_then(ward, url, run, load):
    for patient, published in {"early": 19.5, "late": 21}.items():
        for number in range(0, 41, 2):
            ward.visit(patient, day(number))
        alert = ward.alert(patient, day(19.1), published=False, raised_at=day(19.1))
        ward.insert("publications", alert_id=alert, seq=1, published_at=day(published))
    load(f"patient_id,time\nearly,{day(20)}\nlate,{day(20)}\n")
    raised = json.loads(run("evaluate", "--from-audit", "--json").out)["methods"]["raised"]
    assert (raised["caught"], raised["caught_before_test"]) == (2, 1)


@pytest.mark.slow
def test_model_that_raised_the_alerts_equals_itself_as_a_candidate(site, run, model_dir):
    period = "--since", "2021-02-01", "--until", "2021-04-15", "--model", model_dir, "--json"
    audited = json.loads(run("evaluate", "--from-audit", *period, "--report", site / "r").out)
    files = site / "visits.csv", "--positives", site / "positives.csv"
    assert (
        audited["methods"][audited["rule"]]
        == (json.loads(run("evaluate", *files, *period).out)["methods"][audited["rule"]])
    )
    assert audited["methods"]["raised"]["caught"] > 0
    for key in ("alerts", "caught_before_test"):
        assert audited["methods"]["watch_as_shown"][key] == audited["methods"]["watch"][key] > 0
    assert audited["audit"]["auroc"] == pytest.approx(audited["auroc"])
    assert audited["audit"]["candidate"]["alert_f1_ratio"] == {"value": 1, "low": 1, "high": 1}
    for load in audited["equal_loads"]:
        assert load["methods"]["risk"]["gain_over"]["audited_risk"]["value"] == pytest.approx(0)
    assert audited["trained_on_share"] == 0
    assert "cannot tell the two apart" in (site / "r").read_text()
    run("evaluate", "--from-audit", "--report", site / "alone")
    assert "As raised" in (site / "alone").read_text()


@pytest.mark.slow
def test_audit_trains_the_model_that_its_export_would(site, run, feed):
    until = "--until", "2021-04-01"
    files = site / "visits.csv", "--positives", site / "positives.csv", "--profile", "dialysis"
    run("train", *files, *until, "--out", site / "exported")
    output = run("train", "--from-audit", *until, "--out", site / "retrained").out
    assert TrainedModel.load(site / "retrained").files == TrainedModel.load(site / "exported").files
    visits_used = int(re.search(r"and ([\d,]+) visits before", output)[1].replace(",", ""))
    earlier = feed.visits.filter(pl.col("time") < datetime(2021, 4, 1, 4, tzinfo=UTC))
    # The two differ a little, because an episode's visits all fall on one side of --until.
    assert visits_used == pytest.approx(len(earlier), rel=0.01)

    inputs = "evaluate", "--from-audit", "--model", site / "retrained"
    assert "was trained on about" in run(*inputs).err
    assert "was trained on" not in run(*inputs, "--since", "2021-04-01").err
