"""Patients that an earlier release audited can be merged, and parted again."""

import pytest

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.integrity.seal import Seal, check_against_seal
from clinicwatch.cli.merge import apply_merges
from tests.log import differences
from tests.merging import merged
from tests.released.test_upgrade import RELEASES, recording  # noqa: F401
from tests.servers import scratch_database, sql

RECORD = "SELECT patient_id, visit_id, time, measurements::text FROM audit.record ORDER BY 1, 2"
STANDING = "SELECT patient_id, visit_id FROM audit.alert_status WHERE status <> 'retracted'"


@pytest.mark.slow
@pytest.mark.usefixtures("migrated_template")  # The dump needs the roles that migrating creates.
@pytest.mark.parametrize("release", RELEASES)
def test_merging_and_undoing_keeps_every_visit_alert_and_seal(recording, postgres):  # noqa: F811
    with scratch_database(postgres) as url:
        sql(url, (recording / "audit.sql").read_text())
        database = migrate(url)
        record, standing = sql(url, RECORD), set(sql(url, STANDING))
        survivor, *others = sorted({patient_id for patient_id, *_ in record})

        apply_merges(database, [merged(other, survivor) for other in others], "test")
        assert sql(url, "SELECT patient_id FROM audit.patients") == [(survivor,)]
        apply_merges(database, [merged(other, None) for other in others], "test")

        assert sql(url, RECORD) == record
        assert standing <= set(sql(url, STANDING))
        assert differences(database) == []
        for path in recording.glob("seal.json"):
            assert not check_against_seal(database, Seal.load(path), lambda _: None).differences
        database.engine.dispose()
