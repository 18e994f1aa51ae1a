"""What a person reads: a title, a few lines and a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple
from urllib.parse import quote

from clinicwatch.domain.problem import CRITICAL_KINDS
from clinicwatch.notify.notice import Notice

_MAX_LISTED = 20  # patients in a summary with details
_LATE = timedelta(minutes=5)  # A message that is later than this says so.
# Services take these for markup or mentions, even in plain text. Each becomes its full-width form.
_FULL_WIDTH = {ord(character): ord(character) + 0xFEE0 for character in "<>@&*`~[]{}|\\"}


class Text(NamedTuple):
    title: str
    lines: list[str]
    link: str | None
    is_urgent: bool


class _Words(NamedTuple):
    """The words for one event."""

    title: str
    summary_title: str  # It follows a number.
    line: str
    page: str  # of the console, for a message that is not about one alert


_WORDS = {
    "urgent": _Words("Urgent alert", "urgent alerts", "A patient has an urgent value.", "/"),
    "alert": _Words("Alert", "alerts", "A patient may have begun to fall ill.", "/"),
    "retraction": _Words(
        "Alert retracted", "alerts retracted", "The data behind it has been corrected.", "/"
    ),
    "watch": _Words(
        "New on the watch list", "new on the watch list", "A patient's risk is raised.", "/watch"
    ),
    "overdue": _Words(
        "Missed visit", "missed visits", "A patient who was at risk has not come.", "/overdue"
    ),
    "problem": _Words("Problem with clinicwatch", "problems with clinicwatch", "", "/feed"),
    "test": _Words("Test from clinicwatch", "", "This route works. No patient is concerned.", "/"),
}


@dataclass(frozen=True)
class Wording:
    """Words the messages of one route. Without `details`, they say nothing of the patient."""

    console: str | None
    details: bool

    def text(self, notices: Sequence[Notice]) -> Text:
        """Return the text of one notice, or a summary of several."""
        first = notices[0]
        words = _WORDS[first.event]
        # The summary of a problem covers several clinics.
        clinic = first.clinic_id if len({notice.clinic_id for notice in notices}) == 1 else None
        page = words.page
        if clinic and not first.problem:
            page += f"?clinic={quote(clinic, safe='')}"

        if len(notices) > 1:
            title, lines = f"{len(notices):,} {words.summary_title}", _summary_lines(notices)
            lines += _list_patients(notices) if self.details else []
        else:
            title, lines = words.title, [words.line or plain(first.data["text"], 600)]
            lines += _patient_lines(first) if self.details else []
            lines += _status_lines(first)
            if first.alert:
                page = f"/alert?id={quote(first.alert.alert_id, safe='')}"
        if clinic:
            title += f" at {plain(clinic)}"
        if len(notices) == 1 and first.another_stands:
            title += ", but another stands"
        if first.escalated and first.alert:
            title = f"Unanswered: {title}"
        is_urgent = first.event == "urgent" or first.problem in CRITICAL_KINDS
        return Text(title, lines, self.console and self.console + page, is_urgent)


def plain(text: str, limit: int = 64) -> str:
    """Return text from the feed as one short line, with no markup, mention or link."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    line = " ".join(printable.split()).translate(_FULL_WIDTH)
    line = line.replace("://", "：//").replace("=?", "＝?")  # A mail reader decodes "=?…?=".
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _summary_lines(notices: Sequence[Notice]) -> list[str]:
    first, age = notices[0], max(notice.age for notice in notices)
    if first.problem:
        return [plain(first.data["text"], 600), "Others have the same problem."]
    lines = ["There are too many to send one by one, so open the console."]
    if first.event in ("urgent", "alert"):
        lines.append("A fault in the data, such as a wrong unit, can cause this. Any may be real.")
    if standing := sum(notice.another_stands for notice in notices):
        lines.append(f"For {standing:,} of them, the patient has another alert that still stands.")
    if first.escalated or age >= _LATE:
        lines.append(f"The first happened {_duration(age)} ago.")
    return lines


def _list_patients(notices: Sequence[Notice]) -> list[str]:
    listed = ["; ".join(_patient_lines(notice)) for notice in notices[:_MAX_LISTED]]
    rest = len(notices) - _MAX_LISTED
    return [*listed, f"And {rest:,} more."] if rest > 0 and notices[0].patient_id else listed


def _patient_lines(notice: Notice) -> list[str]:
    if notice.patient_id is None:
        return []
    lines = [f"Patient: {plain(notice.patient_id, 200)}"]
    if notice.alert and notice.event != "retraction":
        lines += [plain(reason.text, 200) for reason in notice.alert.reasons]
    # The other events may come from an urgent value, beside which a low risk would reassure.
    risk = notice.alert.risk if notice.alert else notice.data.get("risk")
    if risk is not None and notice.event in ("alert", "watch"):
        lines.append(f"Risk: {risk:.1%}")
    return lines


def _status_lines(notice: Notice) -> list[str]:
    lines = []
    if notice.another_stands:
        lines.append("The patient has another alert, which still stands.")
    if notice.escalated or notice.age >= _LATE:
        verb = "began" if notice.problem else "happened"
        lines.append(f"This {verb} {_duration(notice.age)} ago.")
    if notice.event != "retraction" and notice.status not in (None, "new"):
        lines.append(f"It has already been {notice.status}.")
    return lines


def _duration(age: timedelta) -> str:
    for unit in ("days", "hours", "minutes"):
        if (count := age // timedelta(**{unit: 1})) >= 2:
            return f"{count} {unit}"
    return "a minute"
