"""The request handlers.

A page's handler parses the request, queries the audit, adds the patients that it will show to the
access log, and renders a template.
"""

import asyncio
import logging
from collections.abc import Iterable
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler
from jinja2 import Environment, PackageLoader, StrictUndefined

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.health.clinics import NO_CLINICS, ClinicActivity, read_clinic_activity
from clinicwatch.console import charts, formatting
from clinicwatch.console.access import VIEWER
from clinicwatch.console.forms import (
    AnswerForm,
    ListQuery,
    OutcomesQuery,
    PatientQuery,
    parse_form,
    parse_query,
)
from clinicwatch.console.queries.access_log import log_access
from clinicwatch.console.queries.alerts import NotUrgentError, read_alert_list, store_answer
from clinicwatch.console.queries.feed_status import FeedStatus, read_feed_status
from clinicwatch.console.queries.health import read_feed_health
from clinicwatch.console.queries.outcomes import read_outcomes
from clinicwatch.console.queries.patients import find_patients, read_patient
from clinicwatch.console.queries.risk import read_highest_risks
from clinicwatch.console.reader import AuditReader, CacheSettings
from clinicwatch.console.usual import usual_values
from clinicwatch.console.viewer import Viewer
from clinicwatch.domain.measurements import USUAL_SPAN
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel

log = logging.getLogger(__name__)

_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(formatting.FILTERS)
_templates.globals.update(charts=charts, link=formatting.link, USUAL_SPAN=USUAL_SPAN)


class PageContext(NamedTuple):
    """What every page needs, limited to what its viewer may see."""

    viewer: Viewer
    feed_status: FeedStatus
    model: TrainedModel | None  # None until the audit holds a model
    clinic_activity: ClinicActivity

    def render(self, template: str, status: int = 200, **variables: Any) -> web.Response:
        return _render(
            template,
            status,
            viewer=self.viewer,
            feed_status=self.feed_status,
            profile=self.model.profile if self.model else None,
            clinic_activity=self.clinic_activity,
            clinics=self.clinic_activity.clinics,
            **variables,
        )


class Pages:
    """One handler for each route."""

    def __init__(self, database: Database, cache_settings: CacheSettings) -> None:
        self._audit = AuditReader(database, cache_settings)

    async def alerts(self, request: web.Request) -> web.Response:
        """Show the open alerts."""
        query = parse_query(request, ListQuery)
        context = await self._context(request)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        clock = context.feed_status.clock
        alerts = await self._audit.run(
            read_alert_list,
            visible=context.viewer.clinic_filter(),
            selected=clinics,
            page=query.page,
            since=_one_window_before(clock, context.model),
            clock=clock,
        )
        rows = [*alerts.open, *alerts.expired, *alerts.retracted]
        await self._log_access(context.viewer, "alerts", (row.patient_id for row in rows))
        return context.render("alerts", selected_clinic=query.clinic, alerts=alerts)

    async def risk(self, request: web.Request) -> web.Response:
        """Show the patients at highest risk."""
        query = parse_query(request, ListQuery)
        context = await self._context(request)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        clock = context.feed_status.clock
        since = _one_window_before(clock, context.model)
        patients = await self._audit.cached(read_highest_risks, clinics, since, clock)
        await self._log_access(context.viewer, "risk", (row.patient_id for row in patients))
        return context.render("risk", selected_clinic=query.clinic, patients=patients)

    async def patient(self, request: web.Request) -> web.Response:
        """Show one patient, or else a 404 page with the ids that contain the one asked for."""
        patient_id = parse_query(request, PatientQuery).id
        context = await self._context(request)
        clinics = context.viewer.clinic_filter()
        if context.model:
            patient = await self._audit.run(read_patient, clinics, patient_id, context.model)
            if patient:
                await self._log_access(context.viewer, "patient", [patient_id])
                usual = usual_values(
                    patient.alerts, context.model.profile, context.feed_status.clock
                )
                return context.render("patient", patient=patient, usual_values=usual)
        matches = await self._audit.run(find_patients, clinics, patient_id.strip())
        await self._log_access(context.viewer, "search", matches)
        return context.render("search", 404, search_text=patient_id, matches=matches)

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
        context = await self._context(request)
        clinics = context.viewer.clinic_filter(query.clinic)
        if not context.model or not context.feed_status.newest_visit:
            return context.render("empty")
        outcomes = await self._audit.full_scan(read_outcomes, context.model)
        if not outcomes:
            return context.render("outcomes", selection=query, outcomes=None)
        tables = await asyncio.to_thread(
            outcomes.tables, None if clinics is None else tuple(clinics), query
        )
        missed_patients = (episode["patient_id"] for episode in tables.missed)
        await self._log_access(context.viewer, "outcomes", missed_patients)
        return context.render("outcomes", selection=query, outcomes=outcomes, tables=tables)

    async def answer(self, request: web.Request) -> web.Response:
        """Store an answer to an alert, and redirect to the alert's patient."""
        viewer = request[VIEWER]
        form = await parse_form(request, AnswerForm)
        if not (viewer.signed_in or form.actor):
            raise web.HTTPBadRequest(text="The request cannot be used: give your name.")
        try:
            patient_id = await self._audit.run(store_answer, viewer, form)
        except NotUrgentError:
            raise web.HTTPBadRequest(text="Only an urgent value can be marked as usual.") from None
        if patient_id is None:
            raise web.HTTPNotFound(text="The audit holds no such alert.")
        raise web.HTTPSeeOther(formatting.link("/patient", id=patient_id))

    async def _context(self, request: web.Request) -> PageContext:
        viewer = request[VIEWER]
        status = await self._audit.run(read_feed_status)
        model = await self._audit.model(status.model_version) if status.model_version else None
        activity = NO_CLINICS
        if model and status.newest_visit:
            # All viewers share one query of every clinic, which is filtered afterwards.
            activity = await self._audit.cached(
                read_clinic_activity, None, model.profile.unit, status.clock
            )
        activity = activity.only(viewer.clinics)
        return PageContext(viewer, status.for_viewer(viewer, activity), model, activity)

    async def _log_access(self, viewer: Viewer, page: str, patient_ids: Iterable[str]) -> None:
        """Add the patients to the access log.

        If that fails, a signed-in viewer is refused the page. Other viewers' names are not
        verified, so for them it matters more that alerts are shown.
        """
        try:
            if distinct_ids := set(patient_ids):
                await self._audit.run(log_access, viewer, page, distinct_ids)
        except InputError as error:
            if viewer.signed_in:
                raise
            _warn_once(f"access to patients is not being logged: {error}")


@web.middleware
async def render_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turn a bad request, or an audit that cannot be used, into a page that says so."""
    context = {"viewer": request[VIEWER], "feed_status": None, "profile": None}
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = _render("error", error.status, **context, title=error.reason, detail=error.text)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except InputError as error:
        detail = f"The audit database cannot be used. {error}"
        return _render("error", 503, **context, title="Alerts cannot be shown", detail=detail)


def _one_window_before(clock: datetime, model: TrainedModel) -> datetime:
    return clock - model.profile.alert_window * model.profile.unit


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _render(template: str, status: int, **variables: Any) -> web.Response:
    html = _templates.get_template(f"{template}.html").render(status=status, **variables)
    return web.Response(text=html, status=status, content_type="text/html")
