"""The handlers of the pages.

A page's handler parses the request, queries the audit, adds the patients that it will show to the
access log, and renders a template.
"""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cache

from aiohttp import web

from clinicwatch.audit.health.clinics import NO_CLINICS, read_clinic_activity
from clinicwatch.console.access import VIEWER
from clinicwatch.console.chart_url import ChartUrl
from clinicwatch.console.forms import (
    AlertQuery,
    FoundQuery,
    KeyQuery,
    ListQuery,
    OutcomesQuery,
    PatientQuery,
    parse_query,
)
from clinicwatch.console.queries.access_log import log_access
from clinicwatch.console.queries.alerts import patient_of, read_fresh_alerts
from clinicwatch.console.queries.board import read_board
from clinicwatch.console.queries.feed_status import read_feed_status
from clinicwatch.console.queries.health import read_feed_health
from clinicwatch.console.queries.outcomes import read_outcomes
from clinicwatch.console.queries.overdue import read_overdue
from clinicwatch.console.queries.patients import read_patient
from clinicwatch.console.queries.people import (
    Match,
    Person,
    find_by_keys,
    find_misdated,
    find_patients,
    id_of_key,
    read_people,
)
from clinicwatch.console.queries.risk import read_highest_risks
from clinicwatch.console.queries.watch_list import read_watch_list
from clinicwatch.console.reader import AuditReader
from clinicwatch.console.rendering import PageContext
from clinicwatch.console.usual import usual_values
from clinicwatch.console.viewer import Viewer
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel

log = logging.getLogger(__name__)


class Pages:
    """One handler for each page."""

    def __init__(self, audit: AuditReader, chart_url: ChartUrl | None) -> None:
        self._audit = audit
        self._chart_url = chart_url

    async def board(self, request: web.Request) -> web.Response:
        """Show the patients whose alerts are open or unanswered."""
        query = parse_query(request, ListQuery)
        context = await self._context(request, query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        board = await self._audit.run(
            read_board,
            visible=context.viewer.clinic_filter(),
            selected=query.clinic,
            page=query.page,
            model=context.model,
            clock=context.feed_status.clock,
        )
        people = await self._disclose(context.viewer, "alerts", board.patient_ids)
        return context.render("board", board=board, people=people)

    async def watch(self, request: web.Request) -> web.Response:
        """Show the watch list."""
        query = parse_query(request, ListQuery)
        context = await self._context(request, query.clinic)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        # The cache has room for one result for these clinics, and the first page takes it.
        read = self._audit.cached if query.page == 1 else self._audit.run
        clock = context.feed_status.clock
        watched = await read(read_watch_list, clinics, query.page, context.model, clock)
        people = await self._disclose(context.viewer, "watch", (row.id for row in watched.patients))
        return context.render("watch", watched=watched, people=people)

    async def overdue(self, request: web.Request) -> web.Response:
        """Show the patients who have missed a visit."""
        query = parse_query(request, ListQuery)
        context = await self._context(request, query.clinic)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        read = self._audit.cached if query.page == 1 else self._audit.run
        overdue = await read(read_overdue, clinics, query.page)
        shown = (row.patient_id for row in overdue.patients)
        people = await self._disclose(context.viewer, "overdue", shown)
        return context.render("overdue", overdue=overdue, people=people)

    async def risk(self, request: web.Request) -> web.Response:
        """Show the patients at highest risk."""
        query = parse_query(request, ListQuery)
        context = await self._context(request, query.clinic)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        clock = context.feed_status.clock
        since = _one_window_before(clock, context.model)
        patients = await self._audit.cached(read_highest_risks, clinics, since, clock)
        people = await self._disclose(context.viewer, "risk", (row.patient_id for row in patients))
        return context.render("risk", patients=patients, people=people)

    async def patient(self, request: web.Request) -> web.Response:
        """Show the patient with a key or an id. An unknown id gets a 404 page of near matches."""
        context = await self._context(request)
        if "key" in request.query:
            known_id = await self._audit.run(id_of_key, parse_query(request, KeyQuery).key)
            if known_id and (page := await self._patient_page(context, known_id)):
                return page
            return context.render("no_patient", 404)
        patient_id = parse_query(request, PatientQuery).id
        if page := await self._patient_page(context, patient_id):
            return page
        clinics = context.viewer.clinic_filter()
        matches = await self._audit.run(find_patients, clinics, patient_id.strip())
        return await self._search_page(context, matches, patient_id)

    async def found(self, request: web.Request) -> web.Response:
        """Show the patients that a search found."""
        keys = parse_query(request, FoundQuery).found
        context = await self._context(request)
        matches = await self._audit.run(find_by_keys, context.viewer.clinic_filter(), keys)
        return await self._search_page(context, matches)

    async def alert(self, request: web.Request) -> web.Response:
        """Show the page of an alert's patient, at an address that does not name the patient."""
        alert_id = parse_query(request, AlertQuery).id
        context = await self._context(request)
        patient_id = await self._audit.run(patient_of, alert_id)
        if patient_id and (page := await self._patient_page(context, patient_id, alert_id)):
            return page
        # Another clinic's alert gets the same page as one that does not exist.
        return context.render("no_alert", 404)

    async def feed(self, request: web.Request) -> web.Response:
        """Show the feed's health."""
        context = await self._context(request)
        if not context.model:
            return context.render("empty")
        clinics = context.viewer.clinic_filter()
        clock = context.feed_status.clock
        health = await self._audit.cached(read_feed_health, clinics, context.model, clock)
        return context.render("feed", health=health)

    async def outcomes(self, request: web.Request) -> web.Response:
        """Show how the alerts have done against the patients who turned out to be ill."""
        query = parse_query(request, OutcomesQuery)
        context = await self._context(request, query.clinic)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        outcomes = await self._audit.full_scan(read_outcomes, context.model)
        if not outcomes:
            return context.render("outcomes", selection=query, outcomes=None)
        tables = await asyncio.to_thread(
            outcomes.tables, None if clinics is None else tuple(clinics), query
        )
        misdated = await self._audit.run(find_misdated, clinics, outcomes.implausible)
        shown = [episode["patient_id"] for episode in tables.missed]
        shown += [match.patient_id for match in misdated]
        return context.render(
            "outcomes",
            selection=query,
            outcomes=outcomes,
            tables=tables,
            misdated=misdated,
            people=await self._disclose(context.viewer, "outcomes", shown),
        )

    async def _search_page(
        self, context: PageContext, matches: Sequence[Match], unknown_id: str | None = None
    ) -> web.Response:
        people = await self._disclose(context.viewer, "search", (row.patient_id for row in matches))
        names = {id: (person.name or "").casefold() for id, person in people.items()}
        matches = sorted(matches, key=lambda match: names.get(match.patient_id, ""))
        status = 404 if unknown_id else 200
        return context.render(
            "search", status, unknown_id=unknown_id, matches=matches, people=people
        )

    async def _patient_page(
        self, context: PageContext, patient_id: str, linked_alert: str | None = None
    ) -> web.Response | None:
        """Return a patient's page, or None if the viewer's clinics have no such patient."""
        if not context.model:
            return None
        clinics = context.viewer.clinic_filter()
        patient = await self._audit.run(read_patient, clinics, patient_id, context.model)
        if not patient:
            return None
        people = await self._disclose(context.viewer, "patient", [patient.id])
        if not people:  # The patient has just been erased.
            return None
        usual = usual_values(patient.alerts, context.model.profile, context.feed_status.clock)
        return context.render(
            "patient",
            patient=patient,
            person=people[patient.id],
            chart_url=self._chart_url and self._chart_url.of(patient.id),
            usual_values=usual,
            linked_alert=linked_alert,
        )

    async def _context(self, request: web.Request, clinic: str | None = None) -> PageContext:
        viewer = request[VIEWER]
        clinics = viewer.clinic_filter(clinic)
        status = await self._audit.run(read_feed_status)
        model = await self._audit.model(status.model_version) if status.model_version else None
        activity = NO_CLINICS
        if model and status.newest_visit:
            # All viewers share one query of every clinic, which is filtered afterwards.
            activity = await self._audit.cached(
                read_clinic_activity, None, model.profile.unit, status.clock
            )
        activity = activity.only(viewer.clinics)
        fresh_alerts = await self._audit.run(read_fresh_alerts, clinics, status.clock)
        status = status.for_viewer(viewer, activity)
        return PageContext(viewer, clinic, status, model, activity, fresh_alerts)

    async def _disclose(
        self, viewer: Viewer, page: str, patient_ids: Iterable[str]
    ) -> dict[str, Person]:
        """Return who the patients are, and add them to the access log.

        If logging fails, a signed-in viewer is refused the page. Other viewers' names are not
        verified, so for them it matters more that alerts are shown.
        """
        if not (distinct_ids := set(patient_ids)):
            return {}
        people = await self._audit.run(read_people, distinct_ids)
        try:
            await self._audit.run(log_access, viewer, page, [one.id for one in people.values()])
        except InputError as error:
            if viewer.signed_in:
                raise
            _warn_once(f"access to patients is not being logged: {error}")
        return people


def _one_window_before(clock: datetime, model: TrainedModel) -> datetime:
    return clock - model.profile.alert_window * model.profile.unit


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)
