"""Inject every fault of the test suite, in a seeded random order, into one deployment.

The deployment has three brokers. The feed is charted: visits come in pieces, with late lab tests,
typos and corrections. The workers have the tests' short timeouts, so the times to recover are
not those of a real deployment.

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
    all_faults = faults.CRASHES | faults.OTHERS | faults.OUTAGES | faults.TRUNCATIONS
    all_faults["kill_one_broker"] = faults.kill_one_broker
    cohort = simulate(patients=1000 * rounds, days=150, seed=seed)
    visits = chart(cohort.visits, seed).drop("sent")
    with (
        scratch() as folder,
        servers.local_cluster() as kafka,
        servers.local_postgres() as postgres,
    ):
        engine = Engine(dialysis_model(folder / "model"))
        with deployment(kafka.broker, postgres.get_uri(), folder / "model", folder) as rig:
            trial = faults.Trial(
                rig,
                visits,
                slices=100 * rounds,
                seed=seed,
                outage=outage,
                kafka=kafka,
                postgres=postgres,
            )
            names = list(all_faults) * rounds
            trial.random.shuffle(names)
            for name in names:
                began = time.monotonic()
                all_faults[name](trial)
                rig.drain(600)
                trial.settle()
                print(f"{name:<32}caught up after {time.monotonic() - began:3.0f} s", flush=True)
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
    parser.add_argument("--outage", type=int, default=60, help="seconds that a server stays down")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
