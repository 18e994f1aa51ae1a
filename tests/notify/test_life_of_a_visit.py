"""The example in docs/explanation/life-of-a-visit.md, from its HL7 messages to its e-mails."""

import json
import re

import msgspec
import pytest

from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from tests.log import Log
from tests.rig import ROOT

PAGE = (ROOT / "docs/explanation/life-of-a-visit.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)\n```", PAGE, re.DOTALL)


@pytest.mark.slow
def test_the_pages_messages_give_the_alert_mails_and_rows_that_it_shows(
    dialysis_engine, database, empty_database_url, routes, deliver, smtp
):
    log = Log(dialysis_engine, database, empty_database_url)
    profile = dialysis_engine.model.profile
    gateway = Translator(CodeMapper(profile, Feed(), Hints(), Diagnostics.silent()))
    to_staff = routes({"to": smtp.url(), "details": True})

    results = []
    for message in blocks("hl7"):
        [record] = gateway.hl7(message.replace("\n", "\r").encode()).records
        results.append(log.send([record.value]).batch.result)
        deliver(to_staff)

    before, fever, correction = results
    [alert] = fever.alerts
    [shown] = map(json.loads, blocks("json"))
    assert shown.items() <= json.loads(msgspec.json.encode(alert)).items()
    assert alert.risk == before.decisions["risk"].item()
    assert [each.record.alert_id for each in correction.retractions] == [alert.alert_id]

    mails = [[mail.subject, "", *mail.text.splitlines()] for mail in smtp.mails]
    assert mails == [text.replace("…", alert.alert_id).splitlines() for text in blocks("text")]

    rows = log.sql(
        """
        SELECT to_char(time AT TIME ZONE %s, 'HH24:MI'), revision::text,
               measurements ->> 'temperature', outcome::text
        FROM audit.versions ORDER BY seq
        """,
        profile.zone,
    )
    assert rows == re.findall(r"^\| (\d\d:\d\d) \| (\d) \| (\S+) \| `(\w+)` \|", PAGE, re.MULTILINE)
