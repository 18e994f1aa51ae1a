"""The real worker, slowed down so that faults land in a backlog, and able to fail on cue.

While the file named by SLOW exists, batches take a while. FAIL_AFTER names a step of the commit
protocol, and FAIL_BY says whether the process then dies, freezes or raises.
"""

import os
import signal
import time
from pathlib import Path

from clinicwatch import pipeline
from clinicwatch.audit import commit, database, outbox
from clinicwatch.cli import main
from clinicwatch.events import message
from clinicwatch.monitor.step import Monitor
from clinicwatch.stream import app, auditor, relay, table

STEPS = {
    "decoding": (message, "decode"),
    "sorting_out": (pipeline.Pipeline, "_sort_out"),
    "loading": (pipeline.Pipeline, "_load"),
    "stepping": (Monitor, "step"),
    "writing": (commit, "_insert_revisions"),  # inside the transaction
    "committing": (pipeline, "commit"),
    "storing": (table.TableStore, "put"),  # before the acknowledgement
    "claiming": (relay.EventRelay, "_send_event"),  # leased, and not yet with the broker
    "sending": (outbox, "mark_sent"),  # with the broker, and not yet marked as sent
}


def follow(owner, name, action):
    original = getattr(owner, name)

    def followed(*args, **kwargs):
        result = original(*args, **kwargs)
        action()
        return result

    setattr(owner, name, followed)


def dawdle():
    for _ in range(15):
        if Path(os.environ["SLOW"]).exists():
            time.sleep(0.1)


def fail():
    if os.environ.pop("FAIL_AFTER", None):  # once, even if the worker then starts over
        if (how := os.environ.get("FAIL_BY", "SIGKILL")) == "raising":
            raise ZeroDivisionError
        os.kill(os.getpid(), signal.Signals[how])


if __name__ == "__main__":
    app.SESSION_SECONDS = 6.0  # the least that a broker allows
    app.BATCH_RECORDS = auditor.BATCH_RECORDS = 250
    database.DEADLINE = 8
    follow(message, "decode", dawdle)
    if step := os.environ.get("FAIL_AFTER"):
        follow(*STEPS[step], fail)
    main()
