"""Buffer sizes with which a few hundred rows take every path that millions would."""

from clinicwatch.ingest import dispatch
from clinicwatch.ingest.common import external_sort
from clinicwatch.ingest.tables import delimited


def use_small_buffers(monkeypatch):
    for name, size in {"RUN_ROWS": 32, "PAGE_ROWS": 8, "FAN_IN": 3}.items():
        monkeypatch.setattr(external_sort, name, size)
    for module in (delimited, dispatch):
        monkeypatch.setattr(module, "BLOCK_SIZE", 1500)
