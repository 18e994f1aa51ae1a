"""A detector as bytes: a line of JSON, its arrays as little-endian doubles, and a CRC-32."""

import json
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from skf._search import BEST, HEADER, SIZE, Options, Search
from skf.kernels import Drifting, DynamicLinear, Exponential, Independent, Matern52
from skf.model import ConjugatePrior, Model, ObjectivePrior, Season, Warp

_FORMAT, _VERSION = "skf.Detector", 2  # 1 had no outliers, season or warp
_PLAIN = (Exponential, Matern52, Drifting, Independent, ConjugatePrior, ObjectivePrior)


def dump(search: Search, hazard: float) -> bytes:
    options = search.options
    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "models": [_describe(model) for model in options.models],
        "hazard": hazard,
        "truncate": options.truncate,
        "candidates": options.candidates,
        "window": options.window,
    }
    state = np.concatenate([search.header, search.columns.ravel()]).astype("<f8")
    body = json.dumps(head, default=np.generic.item).encode() + b"\n" + state.tobytes()
    return body + _checksum(body)


def load(data: bytes, models: tuple[Model, ...] | None) -> tuple[Search, float]:
    body = bytes(data[:-4])
    if not body.startswith(b'{"format": "%b"' % _FORMAT.encode()):
        raise ValueError("this is not a saved Detector")
    if data[-4:] != _checksum(body):
        raise ValueError("this saved Detector is damaged: its checksum is wrong")
    line, _, arrays = body.partition(b"\n")
    head, state = json.loads(line), np.frombuffer(arrays, "<f8")
    if head["version"] not in (1, _VERSION):
        raise ValueError(f"this Detector was saved in format {head['version']}, not {_VERSION}")
    if head["version"] == 1:
        head["models"] = [[*model, 0.0, None, None] for model in head["models"]]
    if models is None:
        models = tuple(map(_build_model, head["models"]))
    elif [_describe(model) for model in models] != head["models"]:
        raise ValueError("this Detector was saved with a different model")

    search = Search(Options(models, head["truncate"], head["candidates"], head["window"]))
    columns = state[HEADER:].reshape(len(search.table), -1)
    # Compiled code indexes by these two without a check.
    if state[SIZE] != columns.shape[1] or not 0 <= state[BEST] < max(state[SIZE], 1):
        raise ValueError("this saved Detector is damaged: its header and its table disagree")
    search.reserve(columns.shape[1])
    search.header[:] = state[:HEADER]
    search.columns[:] = columns
    return search, head["hazard"]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


def _describe(model: Model) -> list[Any]:
    kernel, prior = model.kernel, model.prior
    if isinstance(kernel, DynamicLinear):
        F, initial = kernel._observation()
        fields = {"F": F.tolist(), "initial": initial.tolist()}
    else:
        fields = asdict(kernel)
    season = model.season and [model.season.period, [*model.season.cosines], [*model.season.sines]]
    warp = model.warp and [model.warp.origin, model.warp.width]
    named = [type(kernel).__name__, fields], [type(prior).__name__, asdict(prior)]
    return [named[0], model.nugget, named[1], model.outliers, season, warp]


def _build_model(description: list[Any]) -> Model:
    kernel, nugget, prior, outliers, season, warp = description
    extras = season and Season(*season), warp and Warp(*warp)
    return Model(_build(kernel), nugget, _build(prior), outliers, *extras)


def _build(description: list[Any]) -> Any:
    name, fields = description
    for kind in _PLAIN:
        if kind.__name__ == name:
            return kind(**fields)
    raise ValueError(f"a {name} is not saved with its Detector: pass the model to restore")
