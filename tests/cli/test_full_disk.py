"""A full disk gives one line that names the place, and status 2."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from uuid import uuid4

import pytest
from sqlalchemy import text

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.worker.faust.state_store import DataDirectory

FULL = Path("/dev/full")
NO_SPACE = os.strerror(errno.ENOSPC)
pytestmark = pytest.mark.skipif(not FULL.exists(), reason="this system has no /dev/full")


@pytest.fixture
def visits(tmp_path):
    simulate(patients=40, days=90, seed=2).write(tmp_path)
    return tmp_path / "visits.csv"


def run_into_full_disk(*arguments, stderr=subprocess.PIPE):
    with FULL.open("w") as stdout:
        command = [sys.executable, "-m", "clinicwatch", *arguments]
        return subprocess.run(command, stdout=stdout, stderr=stderr, text=True)


@pytest.mark.slow
def test_full_standard_output_is_named(visits, model_dir):
    for arguments in (["--version"], ["replay", visits, "--model", model_dir]):
        process = run_into_full_disk(*arguments)
        assert process.returncode == 2, process.stderr
        assert process.stderr.splitlines()[-1] == f"error: cannot write standard output: {NO_SPACE}"
        assert "Traceback" not in process.stderr


def test_status_is_2_even_if_the_error_cannot_be_written():
    assert run_into_full_disk("--version", stderr=subprocess.STDOUT).returncode == 2


@pytest.mark.slow
def test_full_output_file_is_named(run, visits, model_dir, tmp_path):
    error = run("replay", visits, "--model", model_dir, "--decisions", FULL, code=2).err
    assert error.splitlines()[-1] == f"error: cannot write {FULL}: {NO_SPACE}"
    (tmp_path / "positives.csv").unlink()
    (tmp_path / "positives.csv").symlink_to(FULL)
    [line] = run("simulate", "--out", tmp_path, "--patients", 40, code=2).err.splitlines()
    assert str(tmp_path) in line
    assert NO_SPACE in line


def test_quota_that_a_library_meets_is_named(run, monkeypatch, tmp_path):
    cause = os.strerror(errno.EDQUOT)

    def exceed_quota(*_):
        raise OSError(errno.EDQUOT, cause, "/home/cache")

    monkeypatch.setattr("clinicwatch.cli.simulate.simulate_cohort", exceed_quota)
    error = run("simulate", "--out", tmp_path, code=2).err
    assert error == f"error: cannot write /home/cache: {cause}\n"


def test_model_that_does_not_fit_leaves_the_earlier_one_whole(dialysis_model, tmp_path):
    dialysis_model.save(tmp_path)
    other = TrainedModel.assemble(
        dialysis_model.settings,
        {"classifier.ubj": dialysis_model.files["classifier.ubj"], "extra.json": b"{}"},
    )
    (tmp_path / "extra.json.part").symlink_to(FULL)
    with pytest.raises(InputError, match=f"{tmp_path}: {NO_SPACE}"):
        other.save(tmp_path)
    assert TrainedModel.load(tmp_path).version == dialysis_model.version
    assert {file.name for file in tmp_path.iterdir()} == set(dialysis_model.files)


def test_full_data_directory_is_named(tmp_path, monkeypatch):
    directory = DataDirectory(tmp_path)
    monkeypatch.setattr(Path, "write_text", lambda _, content: FULL.write_bytes(content.encode()))
    with pytest.raises(InputError, match=f"cannot write {tmp_path}.*: {NO_SPACE}"):
        directory.bind_to_changelog(uuid4())


def test_postgres_with_a_full_disk_is_waited_for(database):
    fail = text("DO $$ BEGIN RAISE disk_full USING MESSAGE = 'could not extend file'; END $$")
    with (
        pytest.raises(UnavailableError, match="Postgres: could not extend file"),
        database.transaction() as connection,
    ):
        connection.execute(fail)
