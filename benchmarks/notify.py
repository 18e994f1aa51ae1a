"""Time the way from a visit to its delivery, and take `notify` through faults.

python -m benchmarks.notify [--alerts 100] [--flood 2000] [--model DIR]

Kafka, Postgres, the worker, `notify` and the receivers are real, and run with their defaults.
"""

import argparse
import asyncio
import json
import random
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median, quantiles

from aiokafka import AIOKafkaProducer

from benchmarks.bench import deployed, dialysis_model, scratch
from tests.notify.process import Notify
from tests.notify.receivers import HANG, HttpReceiver, MailServer
from tests.notify.routes_file import write_routes
from tests.rig import Rig

ESCALATE_AFTER = 30  # seconds


def urgent_visit(patient: str, clinic: str) -> tuple[bytes, bytes]:
    visit = {
        "patient_id": patient,
        "clinic_id": clinic,
        "visit_id": "v",
        "time": datetime.now(UTC).isoformat(),
        "measurements": {"oxygen": 70},
    }
    return patient.encode(), json.dumps(visit).encode()


def send_one_by_one(rig: Rig, prefix: str, count: int) -> dict[str, float]:
    """Send urgent visits at random moments, and return when each patient's was sent.

    Each patient has a clinic of the same name, so there is no flood and a subject names them.
    """
    sent, pauses = {}, random.Random(0)

    async def send(producer: AIOKafkaProducer) -> None:
        for patient in (f"{prefix}-{number}" for number in range(count)):
            await asyncio.sleep(pauses.uniform(0, 0.5))
            key, value = urgent_visit(patient, patient)
            sent[patient] = time.time()
            await producer.send_and_wait(rig.topics.visits, value, key)

    rig.call(rig.kafka.producer, send)
    return sent


def arrivals(receiver: HttpReceiver | MailServer) -> list[tuple[str, float]]:
    """Return the patient and the time of each message that was accepted."""
    if isinstance(receiver, MailServer):
        return [(mail.subject.split()[-1], mail.at) for mail in receiver.mails]
    return [
        (one.json["subject"]["identifier"]["value"], one.at)
        if one.method == "PUT"
        else (one.verified()["data"]["patient_id"], one.at)
        for one in receiver.accepted
    ]


def print_delays(rig: Rig, name: str, receiver: HttpReceiver | MailServer, sent: dict) -> None:
    """Wait until every alert has arrived, and print how long they took."""
    rig.wait(lambda: sent.keys() <= dict(arrivals(receiver)).keys(), 600)
    own = [(patient, at) for patient, at in arrivals(receiver) if patient in sent]
    delays = [at - sent[patient] for patient, at in dict(reversed(own)).items()]
    print(
        f"  {name:<18} {len(delays)} of {len(sent)}, {len(own) - len(delays)} repeated;",
        f"median {median(delays):.2f} s,",
        f"95% {quantiles(delays, n=20, method='inclusive')[-1]:.2f} s, most {max(delays):.2f} s",
        flush=True,
    )


def start(rig: Rig, stack: ExitStack, *routes: dict) -> list[Notify]:
    path = write_routes(rig.directory / "routes.toml", *routes)
    processes = [stack.enter_context(closing(Notify(rig.url, path))) for _ in range(2)]
    rig.wait(lambda: all(process.is_ready() for process in processes))
    return processes


def take_through_faults(rig: Rig, count: int) -> None:
    chance = random.Random(0)
    with ExitStack() as stack:
        receivers = {
            "healthy webhook": HttpReceiver(),
            "failing webhook": HttpReceiver(lambda _: chance.choice([200, 500])),
            "hanging webhook": HttpReceiver(HANG),
            "failing FHIR": HttpReceiver(503),
            "hanging e-mail": MailServer(HANG),
            "escalation": HttpReceiver(),
        }
        for receiver in receivers.values():
            stack.callback(receiver.close)
        *_, hanging, ehr, smtp, escalation = receivers.values()
        killed, survivor = start(
            rig,
            stack,
            *({"webhook": one.url, "name": name} for name, one in list(receivers.items())[:3]),
            {"fhir": ehr.url},
            {"to": smtp.url()},
            {"webhook": escalation.url, "after_minutes": ESCALATE_AFTER / 60},
        )
        sent, unanswered = {}, {}
        for part in range(4):
            if part == 2:
                killed.close()
            new = send_one_by_one(rig, f"fault{part}", count // 4)
            rig.drain()
            rig.sql(
                """
                INSERT INTO audit.alert_actions (alert_id, action, actor)
                SELECT alert_id, 'acknowledged', 'nurse' FROM audit.alerts
                WHERE patient_id = ANY(%s)
                """,
                list(new)[1::2],
            )
            sent |= new
            unanswered |= dict(list(new.items())[::2])
        rig.wait(lambda: "undelivered" in rig.problems())
        print(f"With faults, mended after {time.time() - min(sent.values()):.0f} s")
        print(f"  {rig.problems()['undelivered']}")
        hanging.status, ehr.status, smtp.reply = 200, 200, "250 OK"
        for name, receiver in receivers.items():
            print_delays(rig, name, receiver, unanswered if receiver is escalation else sent)
        rig.wait(lambda: rig.count("pending_deliveries") == 0)
        assert dict(arrivals(escalation)).keys() == unanswered.keys()
        assert "undelivered" not in rig.problems()
        survivor.close()
        rig.wait(lambda: "No notify is running" in rig.problems().get("undelivered", ""))
    rig.run("notify", "--retire", "all")
    assert "undelivered" not in rig.problems()


def time_deliveries(rig: Rig, count: int, flood: int) -> None:
    with ExitStack() as stack:
        hook, ehr, smtp = (
            stack.enter_context(closing(kind()))
            for kind in (HttpReceiver, HttpReceiver, MailServer)
        )
        start(rig, stack, {"webhook": hook.url}, {"fhir": ehr.url}, {"to": smtp.url()})

        def measure(prefix: str) -> None:
            rig.drain()
            rig.wait(lambda: rig.count("deliveries") - earlier == 3 * rig.count("alerts"), 1800)
            print(f"With {rig.count('alerts'):,} open alerts")
            sent = send_one_by_one(rig, prefix, count)
            for name, receiver in {"webhook": hook, "FHIR": ehr, "e-mail": smtp}.items():
                print_delays(rig, name, receiver, sent)

        earlier = rig.sql("""
            SELECT count(*) FROM audit.deliveries
            WHERE route_id NOT IN (SELECT route_id FROM audit.routes)
        """)[0][0]
        measure("quiet")
        expected, began = len(hook.requests) + flood, time.time()
        rig.produce(urgent_visit(f"flood-{number}", "north") for number in range(flood))
        rig.wait(lambda: len(hook.requests) >= expected, 1800)
        print(f"A flood of {flood:,} reached the webhook in {time.time() - began:.0f} s")
        measure("busy")
        print("The flood's e-mails:", [one for one in smtp.subjects() if "north" in one])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alerts", type=int, default=100, help="in each measurement")
    parser.add_argument("--flood", type=int, default=2000, help="alerts in the flood")
    parser.add_argument("--model", type=Path, help="a trained dialysis model")
    options = parser.parse_args()
    with scratch() as folder:
        model = options.model or folder / "model"
        if not options.model:
            dialysis_model(model)
        with deployed(model, folder) as rig:
            rig.wait(rig.start().is_ready, 600)
            take_through_faults(rig, options.alerts)
            time_deliveries(rig, options.alerts, options.flood)


if __name__ == "__main__":
    main()
