"""Turns templates into responses, and errors into pages."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any, NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler
from jinja2 import Environment, PackageLoader, StrictUndefined
from sqlalchemy import Row

from clinicwatch.audit.health.clinics import ClinicActivity
from clinicwatch.console import charts, formatting
from clinicwatch.console.access import VIEWER
from clinicwatch.console.queries.board import alert_risk
from clinicwatch.console.queries.feed_status import FeedStatus
from clinicwatch.console.queries.people import MAX_MATCHES
from clinicwatch.console.viewer import Viewer
from clinicwatch.domain.measurements import USUAL_SPAN
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel

_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(formatting.FILTERS)
_templates.globals.update(
    charts=charts, link=formatting.link, MAX_MATCHES=MAX_MATCHES, USUAL_SPAN=USUAL_SPAN, UTC=UTC
)


class PageContext(NamedTuple):
    """What every page needs, limited to what its viewer may see."""

    viewer: Viewer
    selected_clinic: str | None
    feed_status: FeedStatus
    model: TrainedModel | None  # None until the audit holds a model
    clinic_activity: ClinicActivity
    fresh_alerts: Sequence[Row[Any]]  # of the selected clinic, or else of all the viewer's

    def render(self, template: str, status: int = 200, **variables: Any) -> web.Response:
        return _render(
            template,
            status,
            viewer=self.viewer,
            selected_clinic=self.selected_clinic,
            feed_status=self.feed_status,
            profile=self.model.profile if self.model else None,
            alert_risk=alert_risk(self.model) if self.model else None,
            clinic_activity=self.clinic_activity,
            clinics=self.clinic_activity.clinics,
            fresh_alerts=self.fresh_alerts,
            **variables,
        )


@web.middleware
async def render_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turn a bad request, or an audit that cannot be used, into a page that says so."""
    context: dict[str, Any] = {
        "viewer": request[VIEWER],
        "feed_status": None,
        "profile": None,
        "fresh_alerts": (),
    }
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        response = _render("error", error.status, **context, title=error.reason, detail=error.text)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except InputError as error:
        detail = f"The audit database cannot be used. {error}"
        # Polling the address of a search that failed would end in "No patient was found".
        context["can_reload"] = request.method == "GET"
        return _render("error", 503, **context, title="Alerts cannot be shown", detail=detail)


def _render(template: str, status: int, **variables: Any) -> web.Response:
    html = _templates.get_template(f"{template}.html").render(status=status, **variables)
    return web.Response(text=html, status=status, content_type="text/html")
