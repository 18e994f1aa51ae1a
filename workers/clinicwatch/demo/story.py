"""What the demo tells of the chosen patient. Every result is read from the audit or the receiver.

The story has a fixed length. What happens to other patients is only counted, in the status line.
"""

import textwrap
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import timedelta
from math import ceil
from typing import Any, TypeVar

from rich.console import Console
from sqlalchemy import Row

from clinicwatch.demo.clinics import Clinics
from clinicwatch.demo.receiver import Message, Receiver
from clinicwatch.demo.scenario import Scenario

T = TypeVar("T")
Progress = Callable[[str], AbstractContextManager[Callable[[str], None]]]

# These give a reader the time to look. The console may take 20 seconds to renew a list.
SECONDS_BEFORE_WATCH_LIST = 10
SECONDS_BEFORE_ALERT = 25

_RISK = "SELECT risk FROM audit.patients WHERE patient_id = :patient"
_LISTING = "SELECT risk, watch_limit FROM audit.watch_list WHERE patient_id = :patient"
_ALERT = "SELECT * FROM audit.alert_status WHERE patient_id = :patient ORDER BY time DESC"
_DECIDED = "SELECT 1 FROM audit.versions WHERE patient_id = :patient AND visit_id = :visit"
_DELIVERED = """
    SELECT 1 FROM audit.deliveries
    WHERE alert_id = :alert AND NOT EXISTS (SELECT FROM audit.outbox WHERE alert_id = :alert)
"""

stdout = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(paragraph: str, indent: str = "", style: str | None = None) -> None:
    """Print a paragraph within 80 columns, without breaking an address."""
    wrapper = textwrap.TextWrapper(
        79, indent, indent, break_long_words=False, break_on_hyphens=False
    )
    stdout.print(wrapper.fill(paragraph), style=style)


@dataclass
class Story:
    """Follows one patient. Without a console nobody is watching, so it does not pause."""

    scenario: Scenario
    clinics: Clinics
    receiver: Receiver
    console_url: str | None
    progress: Progress

    def tell(self) -> None:
        self._introduce()
        self._watch_list()
        self._delivery(self._alert())
        self._outcome()

    def wait_for_answer(self) -> None:
        """Say when the reader has answered, and then keep the clinics running for ever."""
        say("")
        say("4. Your turn", style="bold")
        self._detail("Open the link in the message, type a name, and answer the alert.")

        def answered() -> Row[Any] | None:
            alert = self._read(_ALERT)
            return alert if alert.status != "new" else None

        alert = self._wait("Waiting for your answer", answered)
        self._detail(f"{alert.actor!r} has {alert.status} the alert. The audit has recorded that.")
        say("")
        say("The story is over, and the visits go on. Ctrl-C ends the demo.")
        self._wait("Running", lambda: None)

    @property
    def _name(self) -> str:
        return self.scenario.names[self.scenario.patient_id]

    def _introduce(self) -> None:
        say("")
        say(f"{self._name} ({self.scenario.patient_id}), a simulated patient", style="bold")
        self._detail(
            "This patient was chosen because the warning comes early. The last two visits were "
            "held back, so that you can see them arrive. "
            f"So far, the risk of infection is {self._read(_RISK).risk:.1%}."
        )

    def _watch_list(self) -> None:
        times = self.scenario.held_back["time"]
        self._send(0, SECONDS_BEFORE_WATCH_LIST)
        listing = self.clinics.read(_LISTING, patient=self.scenario.patient_id)
        say("")
        say("1. Watch list", style="bold yellow")
        if not listing:  # The reader has changed the patient's status in the console.
            self._detail("The patient is not active, and so stays off the list.")
            return
        self._detail(
            f"The visit of {_days(times[1] - times[0])} ago raises the risk to {listing.risk:.1%}. "
            f"That is no alert, but the watch list begins at {listing.watch_limit:.1%}."
        )
        if self.console_url:
            self._detail(f"{self.console_url}watch?clinic={self.scenario.clinic_id}")

    def _alert(self) -> Row[Any]:
        self._send(1, SECONDS_BEFORE_ALERT)
        alert = self._read(_ALERT)
        say("")
        say("2. Alert", style="bold red")
        self._detail(
            f"Today's visit raises the risk to {alert.risk:.1%}. The rise most probably began "
            f"{_days(alert.time - alert.onset)} ago. No value is beyond an urgent limit."
        )
        return alert

    def _delivery(self, alert: Row[Any]) -> None:
        def received() -> Message | None:
            if not self.clinics.read(_DELIVERED, alert=alert.alert_id):
                return None
            messages = self.receiver.messages
            return next(one for one in messages if alert.patient_id in " ".join(one.lines))

        message = self._wait("Waiting for notify", received)
        say("")
        say("3. Delivered", style="bold green")
        self._detail(
            f"`clinicwatch notify` sent this to the demo's receiver at "
            f"127.0.0.1:{self.receiver.port}. A clinic would get it by e-mail, chat or pager."
        )
        for line in [message.title, *message.lines]:
            say(line, indent="   | ")

    def _outcome(self) -> None:
        scenario, counts = self.scenario, self.scenario.counts
        tested_at = scenario.positives.filter(patient_id=scenario.patient_id)["time"].item()
        say("")
        say(
            f"In the simulation, {self._name} tests positive in "
            f"{_days(tested_at - scenario.held_back['time'][1])}. Not every story goes so well. "
            f"Alerts catch {counts.caught} of the {counts.episodes} simulated infections, "
            f"{counts.caught_before_test} of them before the test. There are also "
            f"{counts.false_alerts} false alerts, "
            f"{scenario.urgent_counts.false_alerts} of them for urgent values."
        )

    def _send(self, index: int, pause_seconds: float) -> None:
        """Send one of the visits that were held back, and wait until it is audited."""
        if self.console_url:
            due = time.monotonic() + pause_seconds
            self._wait(
                f"{self._name}'s next visit",
                lambda: time.monotonic() >= due,
                lambda: f"in {ceil(due - time.monotonic())} s",
            )
        visit = self.scenario.held_back[index]
        self.clinics.send(visit)
        ids = {"patient": self.scenario.patient_id, "visit": visit["visit_id"].item()}
        self._wait("Checking the visit", lambda: self.clinics.read(_DECIDED, **ids))

    def _wait(
        self, title: str, find: Callable[[], T | None], status: Callable[[], str] | None = None
    ) -> T:
        """Run the clinics until `find` returns something. A reader sees a status line meanwhile."""
        if not self.console_url:
            return self.clinics.run_until(find)
        with self.progress(title) as report:

            def report_and_find() -> T | None:
                report((status or self._traffic)())
                return find()

            return self.clinics.run_until(report_and_find)

    def _traffic(self) -> str:
        return f"live visits {self.clinics.sent:,}, messages {len(self.receiver.messages):,}"

    def _read(self, query: str) -> Row[Any]:
        row = self.clinics.read(query, patient=self.scenario.patient_id)
        assert row, "the pipeline decides as the engine did when the patient was chosen"
        return row

    def _detail(self, paragraph: str) -> None:
        say(paragraph, indent="   ")


def _days(span: timedelta) -> str:
    days = round(span / timedelta(days=1))
    return {0: "less than a day", 1: "a day"}.get(days, f"{days} days")
