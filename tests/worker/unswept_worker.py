"""The real worker, whose patrol leaves every partition to Faust however long it has waited."""

import math

from clinicwatch.cli import main
from clinicwatch.worker import watchdog

if __name__ == "__main__":
    watchdog.STUCK_SECONDS = math.inf
    main()
