"""One handler a route: read the request, ask the audit, fill a template."""

import asyncio
from datetime import timedelta
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from jinja2 import Environment, PackageLoader, StrictUndefined

from clinicwatch.audit.clinics import read_clinics
from clinicwatch.audit.database import Database
from clinicwatch.console import charts, wording
from clinicwatch.console.forms import Answer, Listing, Search, Slice, read_form, read_query
from clinicwatch.console.queries.alerts import read_board, record
from clinicwatch.console.queries.health import read_health
from clinicwatch.console.queries.outcomes import read_outcomes, sheet
from clinicwatch.console.queries.patients import find_patients, read_at_risk, read_patient
from clinicwatch.console.queries.pulse import Pulse, read_pulse
from clinicwatch.console.reader import Reader
from clinicwatch.errors import InputError
from clinicwatch.model.directory import Model

_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(wording.FILTERS)
_templates.globals.update(charts=charts, link=wording.link)


class Pages:
    def __init__(self, database: Database) -> None:
        self._audit = Reader(database)

    async def alerts(self, request: web.Request) -> web.Response:
        listing = read_query(request, Listing)
        pulse, model = await self._situation()
        if not model or not pulse.newest_visit:
            return _page("empty", pulse, model)
        clinics = await self._audit.run(read_clinics, model.profile.unit, pulse.clock)
        board = await self._audit.run(
            read_board, listing, pulse.clock, pulse.clock - _window(model)
        )
        return _page("alerts", pulse, model, chosen=listing.clinic, board=board, clinics=clinics)

    async def risk(self, request: web.Request) -> web.Response:
        clinic = read_query(request, Listing).clinic
        pulse, model = await self._situation()
        if not model or not pulse.newest_visit:
            return _page("empty", pulse, model)
        lists = await self._audit.survey(read_at_risk, model, pulse.clock)
        return _page("risk", pulse, model, chosen=clinic, lists=lists)

    async def patient(self, request: web.Request) -> web.Response:
        wanted = read_query(request, Search).id
        pulse, model = await self._situation()
        if model and (patient := await self._audit.run(read_patient, wanted, model)):
            return _page("patient", pulse, model, patient=patient)
        matches = await self._audit.run(find_patients, wanted.strip())
        return _page("matches", pulse, model, status=404, wanted=wanted, matches=matches)

    async def feed(self, request: web.Request) -> web.Response:
        pulse, model = await self._situation()
        if not model:
            return _page("empty", pulse, model)
        clinics = await self._audit.run(read_clinics, model.profile.unit, pulse.clock)
        health = await self._audit.survey(read_health, model, pulse.clock)
        return _page("feed", pulse, model, health=health, clinics=clinics)

    async def outcomes(self, request: web.Request) -> web.Response:
        chosen = read_query(request, Slice)
        pulse, model = await self._situation()
        if not model or not pulse.newest_visit:
            return _page("empty", pulse, model)
        found = await self._audit.study(read_outcomes, model)
        shown = await asyncio.to_thread(sheet, found.review, chosen) if found else None
        return _page(
            "outcomes", pulse, model, chosen=chosen, found=found, sheet=shown, everywhere=True
        )

    async def act(self, request: web.Request) -> web.Response:
        patient_id = await self._audit.run(record, await read_form(request, Answer))
        if patient_id is None:
            raise web.HTTPNotFound(text="The audit holds no such alert.")
        raise web.HTTPSeeOther(wording.link("/patient", id=patient_id))

    async def _situation(self) -> tuple[Pulse, Model | None]:
        pulse = await self._audit.run(read_pulse)
        return pulse, await self._audit.model(pulse.model_version) if pulse.model_version else None


@web.middleware
async def explain_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = _page("problem", status=error.status, title=error.reason, detail=error.text)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except InputError as error:
        detail = f"The audit database cannot be used. {error}"
        return _page("problem", status=503, title="Alerts cannot be shown", detail=detail)


def _window(model: Model) -> timedelta:
    return model.profile.alert_window * model.profile.unit


def _page(
    name: str,
    pulse: Pulse | None = None,
    model: Model | None = None,
    status: int = 200,
    **values: Any,
) -> web.Response:
    html = _templates.get_template(f"{name}.html").render(
        pulse=pulse, profile=model.profile if model else None, status=status, **values
    )
    return web.Response(text=html, status=status, content_type="text/html")
