"""A worker compiles nothing once it has warmed up."""

import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from numba.core.dispatcher import Dispatcher

from clinicwatch.audit.db.migrations import connect
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.pipeline import MemoryStore
from clinicwatch.worker.warm_up import warm_up
from tests.log import Log, visit


def signatures():
    return {
        f"{function.py_func.__qualname__}{signature}"
        for function in gc.get_objects()
        if issubclass(type(function), Dispatcher)
        for signature in function.signatures
    }


def compiled_in_and_after_warm_up(model_dir, url):
    engine = Engine(TrainedModel.load(model_dir))
    before = signatures()
    warm_up(engine)
    warm = signatures()

    log = Log(engine, connect(url), url)
    log.send([b"not a visit"])
    log.send([visit(5)])
    log.send([visit(7, temperature=40.5)])
    log.send([visit(3)])
    log.send([visit(7, more={"revision": 1})])
    log.send([visit(5, more={"revision": 1, "withdrawn": True})])
    cohort = simulate(patients=60, days=90, seed=2)
    versions = chart(cohort.visits, seed=2)
    for part in versions.iter_slices(len(versions) // 4):
        log.send(part)
        log.store = MemoryStore()  # The next batch must catch up from the audit.
    assert log.sql("SELECT 1 FROM audit.retractions")
    assert log.sql("SELECT 1 FROM audit.alerts WHERE rule <> 'limit' AND reasons <> '[]'")
    return warm - before, signatures() - warm


@pytest.mark.slow
def test_no_kind_of_batch_compiles_anything_more(model_dir, database, empty_database_url):
    # It takes a new process, since other tests have compiled everything in this one.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        work = pool.submit(compiled_in_and_after_warm_up, model_dir, empty_database_url)
        during, after = work.result()
    assert during
    assert after == set()
