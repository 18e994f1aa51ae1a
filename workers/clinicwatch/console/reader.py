"""The audit as pages read it: off the event loop, within a time limit, and sparingly."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from time import monotonic
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection

from clinicwatch.audit.database import Database
from clinicwatch.audit.models import stored_model
from clinicwatch.model.directory import Model

P = ParamSpec("P")
T = TypeVar("T")
Survey = Callable[[Connection, Model, datetime], T]

SURVEY_LIFE = 15  # seconds


class Reader:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._model: Model | None = None
        self._surveys: dict[Survey[Any], tuple[float, Any]] = {}
        self._surveying: defaultdict[Survey[Any], asyncio.Lock] = defaultdict(asyncio.Lock)

    async def run(
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def transact() -> T:
            # Pages keep asking, so a query that is stuck must soon give up its thread.
            with self._database.transaction(snapshot=True, deadline=10) as connection:
                return query(connection, *args, **kwargs)

        return await asyncio.to_thread(transact)

    async def model(self, version: str) -> Model:
        if not self._model or self._model.version != version:
            self._model = await self.run(stored_model, version)
            self._surveys.clear()
        return self._model

    async def survey(self, query: Survey[T], model: Model, clock: datetime) -> T:
        """A costly query, whose result all the screens that are watching share for a while."""
        async with self._surveying[query]:
            if query not in self._surveys or self._surveys[query][0] < monotonic():
                fresh = await self.run(query, model, clock)
                self._surveys[query] = monotonic() + SURVEY_LIFE, fresh
            result: T = self._surveys[query][1]
            return result
