"""What each kind of receiver gets, and what is said when it fails."""

import asyncio
import json
import logging
from base64 import b64encode
from datetime import datetime
from pathlib import Path

import msgspec
import pytest
from markdown import markdown
from standardwebhooks import WebhookVerificationError

from clinicwatch.console.access import Access
from clinicwatch.local.kafka import free_port
from clinicwatch.notify.channels.people import PeopleChannel
from clinicwatch.notify.service import Timing, send_tests
from tests import hapi
from tests.console.client import running_console
from tests.notify.patients import alert_id, corrected, falling_ill, let_time_pass, seen, urgent
from tests.notify.receivers import HANG, SECRET
from tests.notify.routes_file import CONSOLE

MARKUP = "<b>@all <!here> [x](https://x.example) *a* _b_\r\nBcc: x@x.example"


def failures(routes, **timing):
    return asyncio.run(send_tests(routes, Timing(**timing)))


def test_mail_says_nothing_of_the_patient_without_details(log, smtp, routes, deliver):
    log.send(falling_ill("MRN-4711"))
    deliver(routes({"to": smtp.url()}, {"to": smtp.url("doctor@clinic.example"), "details": True}))
    plain, detailed = smtp.mails
    link = f"{CONSOLE}/alert?id={alert_id(log, 'MRN-4711')}"
    assert plain.subject == detailed.subject == "Alert at north"
    assert plain.text.splitlines() == ["A patient may have begun to fall ill.", link]
    assert "Patient: MRN-4711" in detailed.text
    assert "temperature 39.5" in detailed.text


def test_every_link_opens_in_the_console_and_an_alerts_shows_who_was_told(
    log, smtp, routes, deliver
):
    clinic = "São Paulo & co (2)"
    loaded = routes({"to": smtp.url(), "events": ["urgent", "watch", "problem"]})
    log.send([urgent("p", clinic), seen("watched", clinic, temperature=37.5)])
    deliver(loaded)
    with running_console(log.url, Access.of("127.0.0.1")) as console:
        links = (mail.text.split()[-1].removeprefix(CONSOLE) for mail in smtp.mails)
        pages = {link.partition("?")[0]: console.get(link) for link in links}
    assert {path: page.status for path, page in pages.items()} == dict.fromkeys(
        ("/alert", "/watch", "/feed"), 200
    )
    assert "E-mail to nurse@clinic.example" in pages["/alert"].words
    assert "watched" in pages["/watch"].words


def test_summary_lists_patients_only_with_details(log, smtp, routes, deliver):
    log.send([urgent(f"MRN-{number}") for number in range(25)])
    deliver(routes({"to": smtp.url()}, {"to": smtp.url("doctor@clinic.example"), "details": True}))
    assert [mail.text.count("MRN-") for mail in smtp.mails] == [0, 20]
    assert "And 5 more." in smtp.mails[1].text


def test_text_from_the_feed_stays_text(log, smtp, http, routes, deliver):
    chat, hook = http(), http()
    log.send([urgent(MARKUP, MARKUP)])
    urls = [
        f"{smtp.url()}&format=html",
        f"json://{chat.address}/?format=markdown",
        f"mmost://{chat.address}/token",
    ]
    deliver(routes({"to": urls, "details": True}, {"webhook": hook.url}))
    [mail], (in_markdown, in_mattermost) = smtp.mails, chat.requests
    assert "Bcc" not in mail.headers
    assert mail.to == ["nurse@clinic.example"]
    for page in mail.html, markdown(in_markdown.json["message"]):
        assert page.count("<a ") == 1
        assert not any(tag in page for tag in ("<b>", "<em>"))
    for text in mail.subject, mail.text, in_markdown.json["title"], in_mattermost.json["text"]:
        assert "all" in text
        assert not any(markup in text for markup in ("@all", "<!here>", "https://x", "[x]"))
    assert hook.told() == [("urgent", MARKUP)]


def test_recipient_who_is_refused_causes_no_repeats_for_the_others(log, smtp, routes, deliver):
    smtp.reply = lambda to: "550 No such user" if to.startswith("left") else "250 OK"
    loaded = routes({"to": smtp.url("left@clinic.example,nurse@clinic.example")})
    log.send([urgent("p")])
    for _ in range(2):
        deliver(loaded)
        let_time_pass(log, 1)
    assert [mail.to for mail in smtp.mails] == [["nurse@clinic.example"]]
    assert log.sql("SELECT attempts, failure FROM audit.pending_deliveries") == [(2, "SMTP 550")]


def test_webhook_holds_the_topics_message_and_is_signed_with_both_secrets_of_a_rotation(
    log, hook, routes, deliver, monkeypatch
):
    new, other = ("whsec_" + b64encode(letter * 24).decode() for letter in (b"n", b"o"))
    monkeypatch.setenv("HOOK_SECRET", f"{new} {SECRET}")
    [alert] = log.send(falling_ill("p")).batch.result.alerts
    deliver(routes({"webhook": hook.url}))
    [request] = hook.requests
    body = request.verified(new)
    assert body == request.verified(SECRET)
    assert body["data"] == json.loads(msgspec.json.encode(alert))
    assert [(datetime.fromisoformat(body["timestamp"]),)] == log.sql(
        "SELECT raised_at FROM audit.alerts"
    )
    with pytest.raises(WebhookVerificationError):
        request.verified(other)


@pytest.mark.slow
def test_hapi_accepts_every_risk_assessment(log, hook, routes, deliver, tmp_path, monkeypatch):
    monkeypatch.setenv("EHR_TOKEN", "token")
    loaded = routes({"fhir": hook.url, "secret_env": "EHR_TOKEN"})
    assert failures(loaded) == [None]
    for visits in falling_ill("ill"), [urgent(MARKUP)], [corrected(MARKUP)]:
        log.send(visits)
        deliver(loaded)
    assert {request.headers["Authorization"] for request in hook.requests} == {"Bearer token"}
    (tmp_path / "sent").write_bytes(b"\n".join(request.body for request in hook.requests))
    reader = Path(__file__).with_name("AssessmentReader.java")
    assert hapi.run_java(reader, hapi.FHIR, tmp_path / "sent").splitlines() == [
        "clinicwatch-test entered-in-error",
        f"{alert_id(log, 'ill')} final",
        f"{alert_id(log, MARKUP)} final",
        f"{alert_id(log, MARKUP)} entered-in-error",
    ]


def test_failure_names_its_cause_and_no_secret_is_logged(
    http, smtp, routes, caplog, capfd, monkeypatch
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler()])
    closed, refusing, moved = f"127.0.0.1:{free_port()}", http(403), http(307)
    causes = {
        ("to", smtp.url(password="hunter2")): "SMTP 535",
        ("to", f"json://user:hunter2@{refusing.address}/hunter2?optional=yes"): "HTTP 403",
        ("to", f"json://{moved.address}/hunter2"): "HTTP 307",
        ("to", f"mmost://{closed}/hunter2"): "Connection refused",
        ("webhook", f"http://user:hunter2@{closed}/hunter2"): "Connection refused",
        ("webhook", f"https://{refusing.address}/hunter2"): "TLS failed",
        ("fhir", f"{moved.url}/hunter2"): "HTTP 307, a redirect, which is not followed",
    }
    assert failures(routes(*({key: url} for key, url in causes))) == list(causes.values())
    assert len(moved.requests) == 2
    assert "hunter2" not in str(capfd.readouterr())


def test_receiver_that_hangs_is_given_up(http, routes):
    hanging = http(HANG)
    loaded = routes({"to": f"json://{hanging.address}"}, {"webhook": hanging.url})
    assert failures(loaded, send_timeout=0.1) == ["no answer within 0.1 s"] * 2


def test_fault_in_a_plugin_fails_only_its_route(hook, routes, monkeypatch):
    loaded = routes({"to": f"json://{hook.address}"}, {"webhook": hook.url})
    monkeypatch.setattr(PeopleChannel, "_service", lambda self: {}["hunter2"])
    assert failures(loaded) == ["an unexpected KeyError", None]
