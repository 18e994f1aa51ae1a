"""The commands that tell the audit about patients: `patients`, and `positives` of odd dates."""

import pytest

from tests.log import differences, visit


@pytest.fixture
def load(run, log, tmp_path):
    def load(command, content, *options, code=0):
        (tmp_path / "file").write_text(content)
        (tmp_path / "feed.toml").write_text("names = true")
        common = "--database", log.url, "--feed", tmp_path / "feed.toml"
        return run(command, tmp_path / "file", *common, *options, code=code).err

    return load


def test_loading_twice_stores_once_and_says_which_ids_have_no_visit(load, log):
    log.send([visit(1, patient="007"), visit(1, patient="8"), visit(9, patient="other")])
    table = "patient_id,name,status\n7,Ada Tester,left\n8,Bo Tester,left\n"
    first, second = load("patients", table), load("patients", table)
    assert "1 of these patients have no visit" in first
    assert ("stored 2 updates" in first, "stored 0 updates" in second) == (True, True)
    assert "Tester" not in first
    assert log.sql("SELECT patient_id FROM audit.overdue") == [("007",)]


def test_undated_file_cannot_end_a_death_and_says_what_can(load, log):
    load("patients", "patient_id,status,as_of\np,deceased,2021-01-05")
    assert "give --as-of" in load("patients", "patient_id,status\np,active")
    assert log.sql("SELECT status FROM audit.roster") == [("deceased",)]
    assert "--as-of takes a date" in load("patients", "", "--as-of", "today", code=2)
    load("patients", "patient_id,status\np,active", "--as-of", "2021-01-06")
    assert log.sql("SELECT status FROM audit.roster") == [("active",)]


def test_merge_in_a_table_is_applied_and_loading_it_again_leaves_it_undone(load, log, run):
    log.send([visit(1, patient="new"), visit(3, patient="old"), visit(20, patient="other")])
    table = "patient_id,status,merged_into\nold,inactive,new\n"
    overdue = "SELECT patient_id, extract(day FROM time) FROM audit.overdue ORDER BY 1"
    assert "merged 1 ids" in load("patients", table)
    assert log.sql(overdue) == [("new", 3)]
    run("merge", "old", "--undo", "--database", log.url)
    assert "merged 0 ids" in load("patients", table)
    assert log.sql(overdue) == [("new", 1)]
    assert differences(log.pipeline.database) == []


def test_positive_ten_years_before_the_first_visit_is_named(load, log):
    log.send([visit(1)])
    output = load("positives", "patient_id,time\np,2011-01-03\np,2021-01-03")
    assert "patient 'p' is positive on 2011-01-03, and first came on 2021-01-01" in output
    assert "1 positives are dated over a year before" in output
