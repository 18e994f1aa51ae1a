"""Runs `notify`: tasks that fill the queue from the audit, and a task for each route that sends."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar
from uuid import uuid4

from sqlalchemy import Connection

from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.health.clinics import with_patients, without_visits
from clinicwatch.errors import UnavailableError
from clinicwatch.notify import events, metrics, queue
from clinicwatch.notify.channels.channel import DeliveryError
from clinicwatch.notify.notice import Notice
from clinicwatch.notify.routes import Route

log = logging.getLogger(__name__)
P = ParamSpec("P")
T = TypeVar("T")

_MAX_CONNECTIONS = 8
_AUDIT_UNREADABLE = (
    "Nobody is being told of alerts. notify cannot read the audit, so check Postgres. "
    "What is owed will be sent when it is back."
)


@dataclass(frozen=True)
class Timing:
    """The intervals and limits of `notify`, in seconds."""

    alert_poll: float = 0.5
    slow_poll: float = 10.0  # for the other events, whose queries cost more
    send_timeout: float = 15.0
    lease: float = 20.0
    first_retry: float = 1.0
    longest_retry: float = 60.0
    audit_outage: float = 30.0  # After this long without the audit, it is a problem.
    stop_grace: float = 5.0  # for the messages that are under way

    def retry_pause(self, attempts: int) -> float:
        return min(self.first_retry * 2.0 ** min(attempts - 1, 20), self.longest_retry)


async def send(route: Route, notices: Sequence[Notice], timing: Timing) -> str | None:
    """Send one message. Return why it failed, or None if the receiver accepted it."""
    try:
        async with asyncio.timeout(timing.send_timeout):
            await route.channel.send(notices)
    except TimeoutError:
        return f"no answer within {timing.send_timeout:g} s"
    except DeliveryError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001  A fault in one plugin must not stop every route.
        return f"an unexpected {type(error).__name__}"  # Its text may hold a secret.
    return None


class Attempt(NamedTuple):
    number: int  # from 1
    failure: str | None


async def deliver_next(
    in_transaction: Callable[..., Awaitable[Any]], route: Route, timing: Timing
) -> Attempt | None:
    """Claim the route's next message, send it and record the result. Return None if none is due.

    A process that dies after sending and before recording leaves the message to be sent again.
    """
    notices = await in_transaction(queue.claim, route, timedelta(seconds=timing.lease))
    if not notices:
        return None
    began = time.monotonic()
    failure = await send(route, notices, timing)
    number = min(notice.attempts for notice in notices)
    if failure:
        metrics.FAILURES.labels(route.name).inc()
        pause = timedelta(seconds=timing.retry_pause(number))
        await in_transaction(queue.record_failure, notices, failure, pause)
    else:
        _count_delivery(route, notices, time.monotonic() - began)
        await in_transaction(queue.record_delivery, route, notices)
    return Attempt(number, failure)


async def send_tests(routes: Sequence[Route], timing: Timing) -> list[str | None]:
    """Send a test down each route, and return what `send` does for each."""
    notices = [Notice(route.route_id, str(uuid4()), "test", datetime.now(UTC)) for route in routes]
    tests = (send(route, [notice], timing) for route, notice in zip(routes, notices, strict=True))
    return await asyncio.gather(*tests)


class Notifier:
    """One process of `notify`. All that it must remember is in the audit."""

    def __init__(self, url: str, routes: Sequence[Route], timing: Timing) -> None:
        self._url = url
        self._database = Database(url)
        self._routes = routes
        self._timing = timing
        self._connections = asyncio.Semaphore(_MAX_CONNECTIONS)
        self._has_work = {route.route_id: asyncio.Event() for route in routes}
        self._last_read: float | None = None
        self._is_audit_away = False
        self._stopping = asyncio.Event()
        metrics.READY.set_function(self.is_ready)
        for route in routes:
            metrics.FAILURES.labels(route.name)

    def is_ready(self) -> bool:
        return self._last_read is not None and time.monotonic() - self._last_read < 10

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Run until `stop`, or until an error that no retry can mend, which is raised."""
        senders = [asyncio.create_task(self._deliver(route)) for route in self._routes]
        others = [asyncio.create_task(self._poll())]
        others += [
            asyncio.create_task(self._report_outages(route))
            for route in self._routes
            if "problem" in route.events
        ]
        tasks = [*senders, *others, asyncio.create_task(self._stopping.wait())]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
            # A message that is cut off would be sent again, so those under way may finish.
            for has_work in self._has_work.values():
                has_work.set()
            await asyncio.wait(senders, timeout=self._timing.stop_grace)
        finally:
            for task in tasks:
                task.cancel()
            self._database.engine.dispose()

    async def _poll(self) -> None:
        """Fill the queue. Each kind of event has its own task, so that none waits for another."""
        await self._wait_for_schema()
        await self._audit(events.forget_replaced, self._routes)
        await self._audit(events.queue_alerts, self._routes)
        await self._audit(self._warn_of_mistakes)
        wanted = {event for route in self._routes for event in route.events}
        polls = [self._poll_slowly(fill) for event, fill in events.SLOW.items() if event in wanted]
        await asyncio.gather(self._poll_alerts(), *polls)

    async def _wait_for_schema(self) -> None:
        while True:
            try:
                (await asyncio.to_thread(connect, self._url)).engine.dispose()
                return
            except UnavailableError as error:
                await self._wait_for_audit(error)

    def _warn_of_mistakes(self, connection: Connection) -> None:
        own = {route.name for route in self._routes}
        log.info("sending to %s", "; ".join(sorted(own)))
        for name in sorted(set(queue.route_names(connection)) - own):
            log.warning("the route %r is not in this file; if it has ended, use --retire", name)
        named = {clinic for route in self._routes for clinic in route.clinics or ()}
        for clinic in without_visits(connection, named):
            log.warning("no visit has come from the clinic %r; check its spelling", clinic)
        urgent = [route for route in self._routes if "urgent" in route.events]
        if all(route.clinics for route in urgent):
            served = {clinic for route in urgent for clinic in route.clinics or ()}
            if unserved := sorted(with_patients(connection) - served):
                log.warning("no route is told of urgent alerts at the clinics %s", unserved)

    async def _poll_alerts(self) -> None:
        while True:
            await self._audit(events.queue_alerts, self._routes)
            backlogs = await self._audit(queue.read_backlogs, self._routes)
            self._last_read = time.monotonic()
            _set_gauges(self._routes, backlogs)
            for route_id, backlog in backlogs.items():
                if backlog.is_due:
                    self._has_work[route_id].set()
            await asyncio.sleep(self._timing.alert_poll)

    async def _poll_slowly(self, fill: Callable[[Connection, Sequence[Route]], None]) -> None:
        while True:
            await self._audit(fill, self._routes)
            await asyncio.sleep(self._timing.slow_poll)

    async def _deliver(self, route: Route) -> None:
        """Send the route's messages, one at a time."""
        has_work, last_failure = self._has_work[route.route_id], None
        while await has_work.wait() and not self._stopping.is_set():
            has_work.clear()
            if not (attempt := await deliver_next(self._audit, route, self._timing)):
                continue
            if attempt.failure and attempt.failure != last_failure:
                log.warning("%s failed, and will be tried again: %s", route, attempt.failure)
            elif last_failure and not attempt.failure:
                log.info("%s has accepted a message again", route)
            last_failure = attempt.failure
            # After a retry has failed, the next waits for a poll, which spares a sick receiver.
            if not attempt.failure or attempt.number == 1:
                has_work.set()

    async def _report_outages(self, route: Route) -> None:
        """Tell the route once of each long outage of the audit, which cannot record that."""
        started, told_of = time.monotonic(), None
        patience = max(timedelta(seconds=self._timing.audit_outage), route.delay)
        while True:
            await asyncio.sleep(self._timing.alert_poll)
            since = self._last_read or started
            age = timedelta(seconds=time.monotonic() - since)
            if since != told_of and age >= patience:
                await self._report_outage(route, age)
                told_of = since

    async def _report_outage(self, route: Route, age: timedelta) -> None:
        """Try until the route accepts the message, or the audit has been read again."""
        kind, began = "audit_unreadable", datetime.now(UTC) - age
        data = {"kind": kind, "clinic_id": None, "text": _AUDIT_UNREADABLE}
        notice = Notice(
            route.route_id, str(uuid4()), "problem", began, age, problem=kind, data=data
        )
        last_read, attempts = self._last_read, 0
        while self._last_read == last_read and await send(route, [notice], self._timing):
            attempts += 1
            metrics.FAILURES.labels(route.name).inc()
            await asyncio.sleep(self._timing.retry_pause(attempts))

    async def _audit(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Return `work(connection, ...)` from one transaction, waiting while Postgres is away."""
        while True:
            try:
                async with self._connections:
                    result = await self._database.run(work, *args, **kwargs)
            except ConflictError:
                await asyncio.sleep(self._timing.alert_poll)
            except UnavailableError as error:
                await self._wait_for_audit(error)
            else:
                if self._is_audit_away:
                    log.info("the audit answers again")
                self._is_audit_away = False
                return result

    async def _wait_for_audit(self, error: UnavailableError) -> None:
        if not self._is_audit_away:
            log.warning("%s; waiting for it", error)
        self._is_audit_away = True
        await asyncio.sleep(self._timing.first_retry)


def _count_delivery(route: Route, notices: Sequence[Notice], sending_seconds: float) -> None:
    for notice in notices:
        metrics.DELIVERIES.labels(route.name, notice.event).inc()
        waited = notice.age - route.delay if notice.escalated else notice.age
        metrics.DELAY_SECONDS.observe(waited.total_seconds() + sending_seconds)


def _set_gauges(routes: Sequence[Route], backlogs: dict[str, queue.Backlog]) -> None:
    by_name: dict[str, list[queue.Backlog]] = {route.name: [] for route in routes}
    for route in routes:
        if route.route_id in backlogs:
            by_name[route.name].append(backlogs[route.route_id])
    for name, own in by_name.items():
        metrics.WAITING.labels(name).set(sum(backlog.notices for backlog in own))
        oldest = max((backlog.oldest_seconds for backlog in own), default=0)
        metrics.WAITING_SECONDS.labels(name).set(oldest)
