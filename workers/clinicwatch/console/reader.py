"""The audit as pages read it: off the event loop, within a time limit, and sparingly."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from time import monotonic
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection

from clinicwatch.audit.db.connection import LONG_TIMEOUT, Database
from clinicwatch.audit.store.models import stored_model
from clinicwatch.console.viewer import Clinics
from clinicwatch.model.directory import TrainedModel

P = ParamSpec("P")
T = TypeVar("T")

SURVEY_LIFE = 15  # seconds
STUDY_PATIENCE = 3  # seconds for which a page waits
STUDY_REST = 20  # times as long as it took, before a study is made again


class AuditView:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._model: TrainedModel | None = None
        self._surveys: dict[object, tuple[float, asyncio.Task[Any]]] = {}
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

    async def model(self, version: str) -> TrainedModel:
        if not self._model or self._model.version != version:
            self._model = await self.run(stored_model, version)
            self._surveys.clear()
        return self._model

    async def survey(
        self,
        query: Callable[Concatenate[Connection, Clinics, P], T],
        clinics: Clinics,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> T:
        """A costlier query, whose result all the screens on these clinics share for a while."""
        now, key = monotonic(), (query, None if clinics is None else tuple(clinics))
        self._surveys = {
            each: (due, task)
            for each, (due, task) in self._surveys.items()
            if not task.done() or (now < due and not task.cancelled() and not task.exception())
        }
        if key not in self._surveys:
            task = asyncio.create_task(self.run(query, clinics, *args, **kwargs))
            self._surveys[key] = now + SURVEY_LIFE, task
        result: T = await asyncio.shield(self._surveys[key][1])
        return result

    async def study(
        self, query: Callable[[Connection, TrainedModel], T], model: TrainedModel
    ) -> T | None:
        """The one query that reads the whole audit. Its last result serves while it runs again."""

        def work(done: Future[None]) -> None:
            began = monotonic()
            try:
                with self._database.transaction(snapshot=True, deadline=LONG_TIMEOUT) as own:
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
