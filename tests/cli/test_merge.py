"""The `merge` command."""

import pytest

from clinicwatch.engine.engine import Engine
from tests.engine.examples import model
from tests.log import Log, differences, visit


@pytest.fixture
def merge(run, database, empty_database_url):
    def merge(*arguments, code=0):
        output = run("merge", *arguments, "--database", empty_database_url, code=code)
        return " ".join(output.err.split())

    return merge


@pytest.fixture
def log(database, empty_database_url):
    log = Log(Engine(model(), "threshold"), database, empty_database_url)
    log.send([visit(1, patient="a"), visit(2, patient="b"), visit(3, patient="c")])
    return log


def test_merge_and_undo_say_what_they_did_and_may_be_repeated(log, merge, database):
    assert "'a' is now 'b'. Visits moved: 1." in merge("a", "b")
    assert "Nothing changed" in merge("a", "b")
    assert log.column("patient_id", "record", "time") == ["b", "b", "c"]
    assert "Visits moved: 1." in merge("a", "--undo")
    assert "Nothing changed" in merge("a", "--undo")
    assert log.column("patient_id", "record", "time") == ["a", "b", "c"]
    assert log.column("merged_into", "merges", "id") == ["b", None]
    assert set(log.column("rule", "versions")) == {"threshold"}
    assert differences(database) == []


def test_mistakes_are_named_and_change_nothing(log, merge):
    merge("a", "b")
    merge("b", "c")
    for arguments, cause in {
        ("c", "a"): "would be a cycle",
        ("a", "x"): "'a' is merged into 'c'; undo that first",
        ("a", "x", "--undo"): "leave out NEW",
        ("a", "a"): "the same id",
        ("a",): "give the id",
        ("x", "y"): "no patient 'x' or 'y'",
        ("x", "--undo"): "no patient 'x'",
        ("a", "x" * 129): "128 characters",
    }.items():
        assert cause in merge(*arguments, code=2)
    assert log.column("patient_id", "merges", "id") == ["a", "b"]


def test_merge_before_any_model_or_visit_holds_for_later_visits(
    merge, database, empty_database_url
):
    insert = "INSERT INTO audit.roster_updates (patient_id, time) VALUES ('a', now())"
    with database.transaction() as connection:
        connection.exec_driver_sql(insert)
    assert "warning: the audit had no patient 'b'" in merge("a", "b")
    log = Log(Engine(model()), database, empty_database_url)
    log.send([visit(1, patient="a")])
    assert log.column("patient_id") == ["b"]
