"""The audit as pages read it: off the event loop, within a time limit, and sparingly."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from datetime import datetime
from threading import Thread
from time import monotonic
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection

from clinicwatch.audit.database import LONG_DEADLINE, Database
from clinicwatch.audit.models import stored_model
from clinicwatch.model.directory import Model

P = ParamSpec("P")
T = TypeVar("T")
Survey = Callable[[Connection, Model, datetime], T]

SURVEY_LIFE = 15  # seconds
STUDY_PATIENCE = 3  # seconds for which a page waits
STUDY_REST = 20  # times as long as it took, before a study is made again


class Reader:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._model: Model | None = None
        self._surveys: dict[Survey[Any], tuple[float, Any]] = {}
        self._surveying: defaultdict[Survey[Any], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._studying: asyncio.Future[None] | None = None
        self._studied: Any = None
        self._study_due = 0.0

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

    async def study(self, query: Callable[[Connection, Model], T], model: Model) -> T | None:
        """The one query that reads the whole audit. Its last result serves while it runs again."""

        def work(done: Future[None]) -> None:
            began = monotonic()
            try:
                with self._database.transaction(snapshot=True, deadline=LONG_DEADLINE) as own:
                    self._studied = query(own, model)
            except Exception as error:  # noqa: BLE001 (the page that asks next raises it)
                done.set_exception(error)
            else:
                took = monotonic() - began
                self._study_due = monotonic() + max(SURVEY_LIFE, STUDY_REST * took)
                done.set_result(None)

        if not self._studying and self._study_due < monotonic():
            done = Future[None]()
            # A daemon, unlike the loop's own threads, does not hold up the console's exit.
            Thread(target=work, args=[done], daemon=True).start()
            self._studying = asyncio.wrap_future(done)
            await asyncio.wait([self._studying], timeout=STUDY_PATIENCE)
        if self._studying and self._studying.done():
            finished, self._studying = self._studying, None
            finished.result()
        result: T | None = self._studied
        return result
