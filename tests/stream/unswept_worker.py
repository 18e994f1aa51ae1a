"""The real worker, whose patrol leaves every partition to Faust however long it has waited."""

import math

from clinicwatch.cli import main
from clinicwatch.stream import patrol

if __name__ == "__main__":
    patrol.STUCK_SECONDS = math.inf
    main()
