"""One handler a route: read the request, ask the audit, note who was shown, fill a template."""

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
from clinicwatch.console.forms import Answer, Listing, PatientQuery, Slice, read_form, read_query
from clinicwatch.console.queries.access_log import record_looks
from clinicwatch.console.queries.alerts import read_board, record
from clinicwatch.console.queries.feed_status import Pulse, read_pulse
from clinicwatch.console.queries.health import read_health
from clinicwatch.console.queries.outcomes import read_outcomes
from clinicwatch.console.queries.patients import find_patients, read_patient
from clinicwatch.console.queries.risk import read_at_risk
from clinicwatch.console.reader import AuditView
from clinicwatch.console.viewer import Viewer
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
_templates.globals.update(charts=charts, link=formatting.link)


class Situation(NamedTuple):
    """What every page knows, as far as its viewer may."""

    viewer: Viewer
    pulse: Pulse
    model: TrainedModel | None
    surveyed: ClinicActivity

    def page(self, name: str, status: int = 200, **values: Any) -> web.Response:
        profile = self.model.profile if self.model else None
        return _page(
            name, status, **self._asdict(), profile=profile, clinics=self.surveyed.each, **values
        )

    def window_start(self, model: TrainedModel) -> datetime:
        return self.pulse.clock - model.profile.alert_window * model.profile.unit


class Pages:
    def __init__(self, database: Database) -> None:
        self._audit = AuditView(database)

    async def alerts(self, request: web.Request) -> web.Response:
        listing, now = read_query(request, Listing), await self._situation(request)
        scope = now.viewer.scope(listing.clinic)
        if not now.model or not now.pulse.newest_visit:
            return now.page("empty")
        span = now.window_start(now.model), now.pulse.clock
        board = await self._audit.run(read_board, now.viewer.scope(), scope, listing.page, *span)
        shown = *board.alerts, *board.lapsed, *board.retracted
        await self._show(now.viewer, "alerts", (row.patient_id for row in shown))
        return now.page("alerts", chosen=listing.clinic, board=board)

    async def risk(self, request: web.Request) -> web.Response:
        chosen, now = read_query(request, Listing).clinic, await self._situation(request)
        scope = now.viewer.scope(chosen)
        if not now.model or not now.pulse.newest_visit:
            return now.page("empty")
        span = now.window_start(now.model), now.pulse.clock
        highest = await self._audit.survey(read_at_risk, scope, *span)
        await self._show(now.viewer, "risk", (row.patient_id for row in highest))
        return now.page("risk", chosen=chosen, highest=highest)

    async def patient(self, request: web.Request) -> web.Response:
        wanted, now = read_query(request, PatientQuery).id, await self._situation(request)
        scope = now.viewer.scope()
        if now.model and (patient := await self._audit.run(read_patient, scope, wanted, now.model)):
            await self._show(now.viewer, "patient", [wanted])
            return now.page("patient", patient=patient)
        matches = await self._audit.run(find_patients, scope, wanted.strip())
        await self._show(now.viewer, "search", matches)
        return now.page("matches", 404, wanted=wanted, matches=matches)

    async def feed(self, request: web.Request) -> web.Response:
        now = await self._situation(request)
        if not now.model:
            return now.page("empty")
        health = await self._audit.survey(
            read_health, now.viewer.scope(), now.model, now.pulse.clock
        )
        return now.page("feed", health=health)

    async def outcomes(self, request: web.Request) -> web.Response:
        chosen, now = read_query(request, Slice), await self._situation(request)
        scope = now.viewer.scope(chosen.clinic)
        if not now.model or not now.pulse.newest_visit:
            return now.page("empty")
        if not (found := await self._audit.study(read_outcomes, now.model)):
            return now.page("outcomes", chosen=chosen, found=None)
        shown = await asyncio.to_thread(
            found.sheet, None if scope is None else tuple(scope), chosen
        )
        await self._show(now.viewer, "outcomes", (row["patient_id"] for row in shown.missed))
        return now.page("outcomes", chosen=chosen, found=found, sheet=shown)

    async def act(self, request: web.Request) -> web.Response:
        viewer, answer = request[VIEWER], await read_form(request, Answer)
        if not (viewer.signed_in or answer.actor):
            raise web.HTTPBadRequest(text="The request cannot be used: give your name.")
        if (patient_id := await self._audit.run(record, viewer, answer)) is None:
            raise web.HTTPNotFound(text="The audit holds no such alert.")
        raise web.HTTPSeeOther(formatting.link("/patient", id=patient_id))

    async def _situation(self, request: web.Request) -> Situation:
        viewer, pulse = request[VIEWER], await self._audit.run(read_pulse)
        model = await self._audit.model(pulse.model_version) if pulse.model_version else None
        clinics = NO_CLINICS
        if model and pulse.newest_visit:
            clinics = await self._audit.survey(
                read_clinic_activity, None, model.profile.unit, pulse.clock
            )
        clinics = clinics.only(viewer.clinics)
        return Situation(viewer, pulse.seen_by(viewer, clinics), model, clinics)

    async def _show(self, viewer: Viewer, page: str, patients: Iterable[str]) -> None:
        """Where looks have names, no patient is shown unrecorded. Elsewhere alerts come first."""
        try:
            if shown := set(patients):
                await self._audit.run(record_looks, viewer, page, shown)
        except InputError as error:
            if viewer.signed_in:
                raise
            _warn_once(f"looks at patients are not being recorded: {error}")


@web.middleware
async def explain_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    known = {"viewer": request[VIEWER], "pulse": None, "profile": None}
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = _page("problem", error.status, **known, title=error.reason, detail=error.text)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except InputError as error:
        detail = f"The audit database cannot be used. {error}"
        return _page("problem", 503, **known, title="Alerts cannot be shown", detail=detail)


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _page(name: str, status: int, **values: Any) -> web.Response:
    html = _templates.get_template(f"{name}.html").render(status=status, **values)
    return web.Response(text=html, status=status, content_type="text/html")
