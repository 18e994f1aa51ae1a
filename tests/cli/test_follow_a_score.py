"""The profile and the commands of docs/how-to/follow-a-score.md, run as they are printed."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.rig import ROOT

PAGE = (ROOT / "docs/how-to/follow-a-score.md").read_text("utf-8")
DAYS = [datetime(2024, 1, 1, 12, tzinfo=UTC) + timedelta(day) for day in range(40)]
RISE = 30  # the day on which an ill patient's score rises by three, two days before the test


def write_patients(visits_file, positives_file, patients, seed):
    """Write daily scores about baselines of 0 to 5, and return the ids of the ill patients."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"{seed}-{number}" for number in range(patients)])
    scores = np.arange(patients)[:, None] % 6 + rng.binomial(1, 0.2, (patients, len(DAYS)))
    scores[::5, RISE:] += 3
    visits = {"patient_id": ids.repeat(len(DAYS)), "time": DAYS * patients, "news2": scores.ravel()}
    pl.DataFrame(visits).write_csv(visits_file)
    pl.DataFrame({"patient_id": ids[::5], "time": DAYS[RISE + 2]}).write_csv(positives_file)
    return ids[::5]


@pytest.mark.slow
def test_a_rise_from_a_low_score_alerts_and_a_steady_higher_one_does_not(
    run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    [profile] = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    Path("score.toml").write_text(profile)
    write_patients("past.csv", "positives.csv", patients=120, seed=1)
    ill = write_patients("new.csv", "new-positives.csv", patients=30, seed=2)

    commands = re.findall(r"^clinicwatch (.*)", PAGE, re.MULTILINE)
    *_, replayed = [run(*command.split()) for command in commands]

    alerts = [json.loads(line) for line in replayed.out.splitlines()]
    assert {alert["patient_id"] for alert in alerts} == set(ill)
    # This patient's score rose from 0 to 3 or 4, and others stayed at 5 or 6 without an alert.
    first = next(alert for alert in alerts if alert["patient_id"] == "2-0")
    assert first["onset"].startswith(f"{DAYS[RISE]:%Y-%m-%d}")
    assert re.fullmatch(r"NEWS2 [34], usually 0[.\d]*", first["reasons"][0]["text"])
