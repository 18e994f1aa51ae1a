"""The real worker, slowed down so that faults land in a backlog, and able to fail on cue.

While the file named by SLOW exists, batches take a while. FAIL_AFTER names a step of the commit
protocol, and FAIL_BY says whether the process then dies, freezes or raises.
"""

import os
import signal
import time
from pathlib import Path

from clinicwatch import pipeline
from clinicwatch.audit.db import connection
from clinicwatch.audit.store import commit, outbox
from clinicwatch.cli import main
from clinicwatch.engine.engine import Engine
from clinicwatch.messages import codec
from clinicwatch.worker import outbox_relay, partition_processor
from clinicwatch.worker.faust import app, state_store

STEPS = {
    "decoding": (codec, "decode"),
    "sorting_out": (pipeline.Pipeline, "_sort_out"),
    "loading": (pipeline.Pipeline, "_load"),
    "stepping": (Engine, "step"),
    "writing": (commit, "_insert_revisions"),  # inside the transaction
    "committing": (pipeline, "commit"),
    "storing": (state_store.TableStore, "put"),  # before the acknowledgement
    "claiming": (outbox_relay.EventRelay, "_send_event"),  # leased, and not yet with the broker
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
    app.BATCH_RECORDS = partition_processor.BATCH_RECORDS = 250
    connection.DEADLINE = 8
    follow(codec, "decode", dawdle)
    if step := os.environ.get("FAIL_AFTER"):
        follow(*STEPS[step], fail)
    main()
