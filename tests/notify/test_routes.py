"""The routes file: its mistakes, and the edits that a route's identity survives."""

import pytest

from clinicwatch.errors import InputError
from clinicwatch.notify.routes import load_routes

MAIL = "mailto://watch:hunter2@127.0.0.1?from=watch@clinic.example&to=nurse@clinic.example"
HOOK = "https://127.0.0.1/hook?key=hunter2"


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({}, "exactly one of"),
        ({"to": MAIL, "webhook": HOOK}, "exactly one of"),
        ({"to": MAIL, "clinic": ["north"]}, "unknown field `clinic`"),
        ({"to": MAIL, "clinics": "north"}, "Expected `array.*clinics"),
        ({"to": MAIL, "clinics": []}, "length >= 1.*clinics"),
        ({"to": MAIL, "events": ["urgnet"]}, "'urgnet'.*the events are urgent, alert"),
        ({"to": MAIL, "after_minutes": -1}, "after_minutes"),
        ({"to": MAIL, "name": "a\nb"}, "control character"),
        ({"to": [MAIL, "mial://watch:hunter2@127.0.0.1"]}, "URL 2 of `to`"),
        ({"to": "mailto://watch:hunter2@127.0.0.1?from=a@b.example&to=nobody"}, "no valid e-mail"),
        ({"to": f"{MAIL},doctor.clinic.example"}, "one of its addresses or numbers is not valid"),
        ({"to": f"{MAIL}&cc=doctor"}, "one of its addresses or numbers is not valid"),
        ({"to": f"{MAIL};doctor@clinic.example"}, "commas between recipients"),
        ({"to": f"{MAIL}&to=doctor@clinic.example"}, "each name=value once"),
        ({"to": f"{MAIL}, json://127.0.0.1"}, "several URLs"),
        ({"to": "mailto://watch:hunter2/x@clinic.example?smtp=127.0.0.1"}, "in a password, write"),
        ({"to": [MAIL, MAIL]}, "same as another of its own"),
        ({"webhook": "ftp://watch:hunter2@127.0.0.1"}, "begins with https"),
        ({"webhook": "https://[hunter2"}, "begins with https"),
        ({"webhook": HOOK, "secret_env": "UNSET_SECRET"}, "UNSET_SECRET is not set"),
        ({"webhook": HOOK, "secret_env": "whsec_hunter2"}, "is not set"),
        ({"webhook": HOOK, "secret_env": "NOT_BASE64"}, "base64"),
        ({"fhir": HOOK, "events": ["watch"]}, "only the events urgent and alert"),
    ],
)
def test_mistake_is_named_with_its_route_and_without_the_secret(routes, monkeypatch, entry, cause):
    monkeypatch.setenv("NOT_BASE64", "hunter2é")
    with pytest.raises(InputError, match=rf"routes.toml: route 2: .*{cause}") as raised:
        routes({"webhook": "https://127.0.0.1"}, entry)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", r"no \[\[route]]"),
        ("[route]\nto = 'a'", r"no \[\[route]]"),
        ("[[route]]\nto = [hunter2]", "line 2"),
        ("[[route]]\nwebhook = 'https://127.0.0.1'", "needs `secret_env`"),
        ("consol = 'a'\n[[route]]", "unknown field `consol`"),
        ("console = 'https://a:hunter2@127.0.0.1'\n[[route]]", "no password"),
    ],
)
def test_mistake_in_the_file_as_a_whole_is_named(tmp_path, content, cause):
    (tmp_path / "routes.toml").write_text(content)
    with pytest.raises(InputError, match=cause) as raised:
        load_routes(tmp_path / "routes.toml")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("before", "edit"),
    [
        ({"to": MAIL}, {"to": MAIL.replace("hunter2", "rotated")}),
        ({"to": MAIL}, {"to": f"{MAIL},doctor@clinic.example"}),
        ({"to": MAIL}, {"events": ["watch"], "clinics": ["south"], "details": True}),
        ({"to": MAIL, "after_minutes": 5}, {"after_minutes": 10}),
        ({"to": "mmost://127.0.0.1/hunter2"}, {"to": "mmost://127.0.0.1/rotated"}),
        ({"webhook": HOOK}, {"webhook": HOOK.replace("hunter2", "rotated")}),
        ({"webhook": HOOK, "name": "pager"}, {"webhook": "https://localhost/moved"}),
    ],
)
def test_route_keeps_its_identity_through_an_edit_and_a_new_neighbour(routes, before, edit):
    [old] = routes(before)
    new = routes({"fhir": HOOK}, before | edit)
    assert (old.route_id, old.name) in [(route.route_id, route.name) for route in new]
    assert "hunter2" not in f"{old} {old!r}"


def test_routes_to_one_address_are_told_apart(routes):
    edits = {}, {"after_minutes": 5}, {"after_minutes": 30}, {"events": ["watch"]}
    assert len({route.route_id for route in routes(*({"to": MAIL} | e for e in edits))}) == 4
