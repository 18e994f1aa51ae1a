"""Every fault of the test suite, in a seeded random order, against one long-lived deployment
on three brokers. The feed is charted: in pieces, with late labs, typos and corrections.

python -m benchmarks.faults [--rounds 2] [--outage 60] [--seed 0]
"""

import argparse
import time

from benchmarks.bench import dialysis_model, scratch
from clinicwatch.engine.engine import Engine
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.rig import deployment
from tests.worker import faults


def main(rounds: int, outage: int, seed: int) -> None:
    every = faults.CRASHES | faults.OTHERS | faults.OUTAGES | faults.SHRINKINGS
    every["kill_one_broker"] = faults.kill_one_broker
    cohort = simulate(patients=1000 * rounds, days=150, seed=seed)
    visits = chart(cohort.visits, seed).drop("sent")
    with (
        scratch() as folder,
        servers.local_cluster() as kafka,
        servers.local_postgres() as postgres,
    ):
        engine = Engine(dialysis_model(folder / "model"))
        with deployment(kafka.broker, postgres.get_uri(), folder / "model", folder) as rig:
            setting = {"seed": seed, "outage": outage, "kafka": kafka, "postgres": postgres}
            trial = faults.Trial(rig, visits, slices=100 * rounds, **setting)
            names = list(every) * rounds
            trial.random.shuffle(names)
            for name in names:
                began = time.monotonic()
                every[name](trial)
                rig.drain(600)
                trial.settle()
                print(f"{name:<32}level again after {time.monotonic() - began:3.0f} s", flush=True)
            trial.finish(engine)
            rig.run("verify")
            copies = len(rig.read(rig.topics.alerts))
            print(
                f"{len(names)} faults: {rig.count():,} decisions equal to a replay's; "
                f"{rig.count('alerts WHERE published'):,} alerts, all on the topic, "
                f"in {copies:,} messages; "
                f"{rig.count('decisions WHERE NOT in_order'):,} late visits, "
                f"{rig.count('revisions'):,} revisions, {rig.count('retractions'):,} retractions"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--outage", type=int, default=60, help="seconds that a server stays away")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
