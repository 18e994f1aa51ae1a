"""The manual's configuration of nginx, in real nginx: whom it admits, and what it logs."""

import ssl
from base64 import b64encode
from contextlib import closing
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import pytest

from clinicwatch.console.access import Access
from clinicwatch.local.kafka import free_port
from tests.console.client import running_console
from tests.console.nginx import nginx

pytestmark = pytest.mark.slow


def status_of_patient_page(url, user, password=None):
    context = ssl.create_default_context()
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    credentials = b64encode(f"{user}:{password or user}".encode()).decode()
    with closing(HTTPSConnection(urlsplit(url).netloc, context=context, timeout=30)) as connection:
        connection.request(
            "GET", "/patient?id=mrn-77", None, {"Authorization": f"Basic {credentials}"}
        )
        return connection.getresponse().status


def test_account_with_a_similar_name_gets_none_of_anothers_rights(audit, empty_database_url):
    audit.alert("mrn-77", clinic="north")
    access = Access.of("127.0.0.1", "token", (), "X-Forwarded-User", "X-Forwarded-Clinics")
    expected = {"lead": 200, "Lead": 403, "leader": 403, "j.doe": 200, "jxdoe": 403}
    with running_console(empty_database_url, access) as console, nginx(console.url, "token") as url:
        assert {user: status_of_patient_page(url, user) for user in expected} == expected


def test_failed_requests_leave_no_patient_id_in_the_error_log(tmp_path):
    error_log = tmp_path / "error.log"
    with nginx(f"http://127.0.0.1:{free_port()}", "token", f"{error_log} info") as url:
        assert status_of_patient_page(url, "lead") == 502
        assert status_of_patient_page(url, "lead", "wrong") == 401
        assert status_of_patient_page(url, "stranger") == 401
    assert "start worker process" in error_log.read_text()
    assert "mrn-77" not in error_log.read_text()
