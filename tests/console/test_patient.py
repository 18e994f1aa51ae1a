"""A patient's page, its charts, and the search for an id."""

import json
import re

import pytest

from clinicwatch.console import charts, formatting
from tests.console.audit_builder import FEVER, day


def test_page_describes_the_alert_in_the_profiles_zone(audit, console):
    audit.alert("p-1", day(14))  # the clocks went forward between the onset and the alert
    words = console.get("/patient", id="p-1").words
    assert "Alert of Mon 15 Mar 11:00 New Window ends Mon 22 Mar 2021 11:00" in words
    assert "Risk 40% , from 1.0%. The change most likely began Sat 13 Mar 10:00." in words


def test_charts_put_the_changepoint_and_the_window_at_their_visits(audit, console):
    for number in (0, 2, 4):
        audit.visit("p-1", day(number))
    audit.alert("p-1", day(6))
    html = console.get("/patient", id="p-1").html
    for name in ("Risk", "Temperature"):
        chart = html.partition(f'aria-label="{name} over time')[2].partition("</div>")[0]
        xs, ys = zip(*re.findall(r'cx="(.*?)%" cy="(.*?)%"', chart), strict=True)
        assert len(xs) == 4
        assert float(ys[3]) < float(ys[2])
        assert f'class="onset" x1="{xs[2]}%"' in chart
        assert f'class="window" x="{xs[3]}%" width="{100 - float(xs[3]):.2f}%"' in chart


def test_page_begins_with_the_newest_values_and_not_with_the_alerts_risk(audit, console):
    audit.alert("p-1", risk=0.85, measured={"temperature": 37.9, "pulse": 80})
    audit.visit("p-1", day(2), risk=0.5, measurements={"oxygen": 68, "temperature": 37.1})
    words = console.get("/patient", id="p-1").words
    newest = (
        "Newest values Wed 3 Mar 2021 10:00 ▼ Oxygen saturation 68 % urgent at 85 or less "
        "Temperature 37.1 °C Pulse 80 /min (1 Mar) Newest risk 50%"
    )
    assert words.index(newest) < words.index("85%")


def test_every_urgent_value_is_marked_whether_or_not_it_alerted(audit, console):
    for number, systolic in enumerate([120, 70, 71, 250, 20]):
        implausible = ["systolic"] if systolic == 20 else None
        values = {"systolic": systolic, "oxygen": 80}
        audit.visit("p-1", day(number), measurements=values, out_of_range=implausible)
    html = console.get("/patient", id="p-1").html

    def marks(name):
        chart = html.partition(f'aria-label="{name} over time')[2].partition("</div>")[0]
        return re.findall(r"([\d.]+, urgent at .*?)</title></path>", chart)

    assert marks("Systolic pressure") == ["70, urgent at 70 or less", "250, urgent at 240 or more"]
    assert len(marks("Oxygen saturation")) == 5  # It never varies, and is charted all the same.
    assert len(marks("Risk")) == 7


def test_alert_without_a_clear_change_claims_none(audit, console):
    audit.alert("unclear", change_probability=0.1)
    audit.alert("first", baseline_risk=None, onset=day(0), reasons="[]")
    assert "No clear change" in console.get("/patient", id="unclear").words
    assert "no earlier level to compare" in console.get("/patient", id="first").words


def test_new_patient_has_not_enough_history_rather_than_no_alert(audit, console):
    audit.visit("p-1", outcome="warming_up")
    words = console.get("/patient", id="p-1").words
    assert "Not enough history. 1 visit cannot show what is usual" in words
    assert "No open alert" not in words
    audit.visit("p-1", day(2))
    assert "No open alert" in console.get("/patient", id="p-1").words


def test_risk_that_outlasts_its_alert_gets_a_warning(audit, console):
    audit.alert("p-1")
    audit.visit("p-1", day(8), outcome="muted", muted_until=day(9), risk=0.4)
    words = console.get("/patient", id="p-1").words
    assert "Risk still raised" in words
    assert "Unanswered Window ended" in words


def test_patient_who_stopped_coming_gets_a_warning(audit, console):
    audit.visit("absent")
    audit.visit("present", day(10))
    assert "No visit for 10 days" in console.get("/patient", id="absent").words
    assert "No visit for" not in console.get("/patient", id="present").words


def test_late_visits_and_implausible_values_are_named_and_not_charted(audit, console):
    audit.visit("p-1", day(2))
    fahrenheit = {"measurements": {"temperature": 100.4}, "out_of_range": ["temperature"]}
    audit.visit("p-1", day(0), outcome="late", risk=None, **fahrenheit)
    words = console.get("/patient", id="p-1").words
    assert "Arrived late" in words
    assert "Temperature 100.4 °C is implausible" in words
    assert words.count("100.4") == 1


def test_measurement_of_an_earlier_profile_is_still_shown(audit, console):
    reason = FEVER | {"measurement": "lactate", "text": "lactate 4", "baseline": None}
    audit.alert("p-1", measured={"lactate": 4}, reasons=json.dumps([reason]))
    assert "Lactate over time" in console.get("/patient", id="p-1").html


def test_part_of_an_id_offers_the_ids_that_hold_it(audit, console):
    for patient in ("AB-101", "ab-102", "cd-101", "100%"):
        audit.visit(patient)

    def offered(part):
        reply = console.get("/patient", id=part)
        assert reply.status == 404
        return re.findall(r'class="patient" [^>]*><bdi>(.*?)</bdi>', reply.html)

    assert offered(" Ab-1 ") == ["AB-101", "ab-102"]
    assert offered("101") == ["AB-101", "cd-101"]
    assert offered("%") == ["100%"]
    assert offered("zz") == []


@pytest.mark.parametrize("values", [[0], [36.6, 36.6], [-3, 0.4], [1e-320], [0, 1], [7, 5e4]])
def test_axis_spans_its_values_with_a_few_ticks(values):
    axis = charts.value_axis(values)
    assert 2 <= len(axis.ticks) <= 5
    assert all(0 <= axis.y(value) <= 100 for value in values)


def test_axis_survives_the_largest_doubles():
    assert 2 <= len(charts.value_axis([-1.7e308, 1.7e308]).ticks) <= 5


def test_risk_is_never_worded_as_certain():
    shares = (0, 0.004, 0.0999, 0.5, 0.999)
    assert list(map(formatting.percent, shares)) == ["<0.1%", "0.4%", "10%", "50%", ">99%"]
