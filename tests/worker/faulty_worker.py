"""The real worker with a test's timeouts, which can also be slowed down or made to fail.

It takes the arguments of `clinicwatch`, and these variables:

TIMEOUTS       The fields of `Timeouts`, as JSON.
BATCH_RECORDS  The size of a batch.
SLOW_FILE      While this file exists, each batch takes 1.5 s longer, so that a backlog lasts.
FAIL_AT        The fault point at which the worker fails.
FAIL_BY        How it fails: SIGKILL (the default), SIGSTOP or "raising".
"""

import json
import os
import signal
import time
from functools import partial
from pathlib import Path

from clinicwatch import fault_points
from clinicwatch.cli import main
from clinicwatch.cli import worker as worker_command
from clinicwatch.worker.faust.app import BATCH_RECORDS
from clinicwatch.worker.service import Worker
from clinicwatch.worker.timeouts import Timeouts


def slow_down(point):
    if point == "decoded" and "SLOW_FILE" in os.environ:
        for _ in range(15):
            if Path(os.environ["SLOW_FILE"]).exists():
                time.sleep(0.1)


def fail(point):
    # Removing the variable makes it fail only once, even if the worker then restarts itself.
    if point == os.environ.get("FAIL_AT") and os.environ.pop("FAIL_AT", None):
        how = os.environ.get("FAIL_BY", "SIGKILL")
        if how == "raising":
            raise ZeroDivisionError
        os.kill(os.getpid(), signal.Signals[how])


if __name__ == "__main__":
    fault_points.hooks += [slow_down, fail]
    worker_command.Worker = partial(
        Worker,
        timeouts=Timeouts(**json.loads(os.environ["TIMEOUTS"])),
        batch_records=int(os.environ.get("BATCH_RECORDS", BATCH_RECORDS)),
    )
    main()
