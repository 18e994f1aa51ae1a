"""The user who made a request, and the clinics that they may see."""

from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web

# The ids of some clinics, or None for all. The empty id stands for visits that name no clinic.
ClinicFilter = Sequence[str] | None

# The SQL condition that applies a `ClinicFilter`, which is passed as the parameter `clinics`.
IN_CLINICS = "(CAST(:clinics AS text[]) IS NULL OR coalesce(clinic_id, '') = ANY(:clinics))"

UNKNOWN_NAME = "unknown"


@dataclass(frozen=True)
class Viewer:
    """A user of the console."""

    name: str
    signed_in: bool = False  # whether a proxy has authenticated the name
    clinics: frozenset[str] | None = None  # None if they may see every clinic

    @property
    def known_name(self) -> str:
        """The name, or an empty string if the viewer gave none."""
        return "" if self.name == UNKNOWN_NAME else self.name

    def can_see(self, clinic: str | None) -> bool:
        return self.clinics is None or clinic in self.clinics

    def clinic_filter(self, selected: str | None = None) -> list[str] | None:
        """Return the filter for the selected clinic, or else for all of the viewer's clinics.

        Selecting any other clinic raises the same 403 whether or not that clinic exists.
        """
        if selected is None:
            return None if self.clinics is None else sorted(self.clinics)
        if not self.can_see(selected):
            raise web.HTTPForbidden(text="That is not one of your clinics.")
        return [selected]
