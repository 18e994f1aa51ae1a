"""Who is looking, and which clinics they may see."""

from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web

Clinics = Sequence[str] | None  # None is all, with the visits that name no clinic

# For a query that has the parameter `clinics`.
IN_CLINICS = "(CAST(:clinics AS text[]) IS NULL OR coalesce(clinic_id, '') = ANY(:clinics))"


@dataclass(frozen=True)
class Viewer:
    name: str
    signed_in: bool = False  # a proxy vouches for the name
    clinics: frozenset[str] | None = None

    def sees(self, clinic: str | None) -> bool:
        return self.clinics is None or clinic in self.clinics

    def scope(self, chosen: str | None = None) -> list[str] | None:
        """The clinics to show. A refusal is the same whether or not the chosen one exists."""
        if chosen is None:
            return None if self.clinics is None else sorted(self.clinics)
        if not self.sees(chosen):
            raise web.HTTPForbidden(text="That is not one of your clinics.")
        return [chosen]
