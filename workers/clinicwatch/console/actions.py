"""The handlers of the forms. Each redirects to an address that has no patient's id or name."""

from typing import TypeVar
from uuid import UUID

from aiohttp import web
from sqlalchemy import Connection

from clinicwatch.audit.store import labels, roster
from clinicwatch.console.access import VIEWER
from clinicwatch.console.formatting import link
from clinicwatch.console.forms import (
    AnswerForm,
    SearchForm,
    StaffForm,
    StatusForm,
    WithdrawalForm,
    parse_form,
)
from clinicwatch.console.queries.alerts import CannotBeUsualError, store_answer
from clinicwatch.console.queries.patients import may_edit
from clinicwatch.console.queries.people import find_by_id, find_by_keys, find_patients
from clinicwatch.console.reader import AuditReader
from clinicwatch.console.viewer import Viewer

F = TypeVar("F", bound=StaffForm)


class Actions:
    """One handler for each form."""

    def __init__(self, audit: AuditReader) -> None:
        self._audit = audit

    async def search(self, request: web.Request) -> web.Response:
        """Redirect to the patient with exactly this id, or else to the list of those who match."""
        typed = (await parse_form(request, SearchForm)).text
        clinics = request[VIEWER].clinic_filter()
        for patient_id in dict.fromkeys([typed, typed.strip()]):
            if match := await self._audit.run(find_by_id, clinics, patient_id):
                raise web.HTTPSeeOther(link("/patient", key=match.key))
        matches = await self._audit.run(find_patients, clinics, typed.strip() or typed)
        raise web.HTTPSeeOther(link("/search", found=[match.key for match in matches]))

    async def answer(self, request: web.Request) -> web.Response:
        """Store an answer to one patient's alerts."""
        form = await _parse_staff_form(request, AnswerForm)
        try:
            patient_id = await self._audit.run(store_answer, request[VIEWER], form)
        except CannotBeUsualError:
            cause = (
                "Only an urgent value can be marked as usual. "
                "Untick the alerts that are for anything else."
            )
            raise web.HTTPBadRequest(text=cause) from None
        if not patient_id or not (match := await self._audit.run(find_by_id, None, patient_id)):
            raise web.HTTPNotFound(text="The audit holds no such alert.")
        raise _back_to_page(form, match.key)

    async def set_status(self, request: web.Request) -> web.Response:
        """Store a patient's status."""
        viewer = request[VIEWER]
        form = await _parse_staff_form(request, StatusForm)
        patient_id = await self._audit.run(_editable_patient, viewer, form.key)
        await self._audit.run(
            roster.set_status, patient_id, form.status, form.actor, signed_in=viewer.signed_in
        )
        self._audit.forget_lists()
        raise _back_to_page(form, form.key.hex)

    async def withdraw_positive(self, request: web.Request) -> web.Response:
        """Withdraw a patient's positive test."""
        viewer = request[VIEWER]
        form = await _parse_staff_form(request, WithdrawalForm)
        patient_id = await self._audit.run(_editable_patient, viewer, form.key)
        if not await self._audit.run(
            labels.withdraw_positive, patient_id, form.time, form.actor, signed_in=viewer.signed_in
        ):
            raise web.HTTPNotFound(text="There is no such test. It may be withdrawn already.")
        self._audit.forget_lists()
        raise _back_to_page(form, form.key.hex)


async def _parse_staff_form(request: web.Request, schema: type[F]) -> F:
    """Return a form whose `actor` is the name that the proxy gave, or else the typed one."""
    viewer = request[VIEWER]
    form = await parse_form(request, schema)
    form.actor = viewer.name if viewer.signed_in else form.actor.strip()
    if not form.actor:
        raise web.HTTPBadRequest(text="The request cannot be used: give your name.")
    return form


def _editable_patient(connection: Connection, viewer: Viewer, key: UUID) -> str:
    """Return the current id of a patient whose record the viewer may change, or raise a 4xx."""
    clinics = viewer.clinic_filter()
    if not (matches := find_by_keys(connection, clinics, [key])):
        raise web.HTTPNotFound(text="The audit holds no such patient.")
    if not may_edit(connection, clinics, matches[0].patient_id):
        raise web.HTTPForbidden(text="The patient now attends another clinic.")
    return matches[0].patient_id


def _back_to_page(form: StaffForm, key: str) -> web.HTTPSeeOther:
    if form.linked_alert:
        return web.HTTPSeeOther(link("/alert", id=form.linked_alert))
    return web.HTTPSeeOther(link("/patient", key=key))
