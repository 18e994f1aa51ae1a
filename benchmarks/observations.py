"""The cost of a monitor's series under one order number, beside the same series under many.

python -m benchmarks.observations [--readings 3000]

The readings are simulated. The command fails if a ratio is over the limit.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.bench import scratch
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.cli.reading import FileReader
from clinicwatch.engine.engine import Engine
from clinicwatch.messages import codec
from clinicwatch.model.directory import TrainedModel
from tests import servers
from tests.log import Log
from tests.trained_model import model_directory

LIMIT = 1.5
START = datetime(2021, 1, 4, tzinfo=UTC)
SINGLES = 100  # the readings that follow the series, one a batch


def write_series(path: Path, readings: int, *, one_order: bool) -> None:
    """Write one patient's pulse and temperature, once a minute, as an HL7 message each."""
    segments = []
    for number in range(readings):
        stamp = f"{START + timedelta(minutes=number):%Y%m%d%H%M%S}"
        segments += [
            f"MSH|^~\\&|monitor|ward|||{stamp}||ORU^R01|{number}|P|2.6",
            f"PID|||{path.stem}^^^A^MR",
            f"OBR|1||{'order' if one_order else number}||||{stamp}",
            f"OBX|1|NM|8867-4||{70 + number % 7}|/min|||||F",
            f"OBX|2|NM|8310-5||36.{number % 5}|Cel|||||F",
        ]
    path.write_text("\r".join(segments))


def seconds(function: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def send(log: Log, both: Sequence[Sequence[bytes]], batch_size: int) -> list[float]:
    """Return the seconds that each series takes. They take turns, so that load slows both."""
    totals = [0.0, 0.0]
    for start in range(0, len(both[0]), batch_size):
        for index, messages in enumerate(both):
            totals[index] += seconds(log.send, messages[start : start + batch_size])
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=3000)
    readings = parser.parse_args().readings
    engine = Engine(TrainedModel.load(model_directory()))
    reader, profile = FileReader(), engine.model.profile
    costs: dict[str, list[float]] = {}

    with scratch() as folder:
        paths = [folder / "one.hl7", folder / "many.hl7"]
        for path in paths:
            write_series(path, readings + SINGLES, one_order=path.stem == "one")
        visits = [reader.all_visits(path, profile) for path in paths]
        costs["reading the file"] = [
            min(seconds(reader.all_visits, path, profile) for _ in range(3)) for path in paths
        ]
    both = [[value for _, value in codec.encode(frame)] for frame in visits]

    with servers.postgres() as postgres:
        for batch_size in 1000, 10:
            with servers.scratch_database(postgres) as url:
                database = migrate(url)
                log = Log(engine, database, url)
                log.send([both[0][0].replace(b'"one"', b'"warm-up"')])
                series = [messages[:readings] for messages in both]
                costs[f"batches of {batch_size}"] = send(log, series, batch_size)
                if batch_size == 10:
                    singles = [messages[readings:] for messages in both]
                    costs[f"the next {SINGLES}, one a batch"] = send(log, singles, 1)
                assert log.sql("SELECT count(*) FROM audit.record")[0][0] > 2 * readings
                database.engine.dispose()

    print(f"| {readings:,} readings | one order number | many | ratio |")
    for name, (one, many) in costs.items():
        print(f"| {name} | {one:.2f} s | {many:.2f} s | {one / many:.2f} |")
    if any(one > LIMIT * many for one, many in costs.values()):
        sys.exit(f"a ratio is over {LIMIT}")


if __name__ == "__main__":
    main()
