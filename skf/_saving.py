"""Save and load a detector as a line of JSON, its arrays as little-endian doubles, and a CRC-32."""

import json
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from skf._search import BEST, HEADER_LENGTH, SIZE, Options, Search
from skf.kernels import Drifting, DynamicLinear, Exponential, Independent, Matern52
from skf.model import ConjugatePrior, Model, ObjectivePrior, Season, Warp

_FORMAT = "skf.Detector"
_VERSION = 2  # In version 1, a model has no outliers, season or warp.
_RESTORABLE = (Exponential, Matern52, Drifting, Independent, ConjugatePrior, ObjectivePrior)


def dump(search: Search, hazard: float) -> bytes:
    """Return a detector's settings and state as bytes."""
    options = search.options
    settings = {
        "format": _FORMAT,
        "version": _VERSION,
        "models": [_describe_model(model) for model in options.models],
        "hazard": hazard,
        "truncate": options.truncate,
        "candidates": options.candidates,
        "window": options.window,
    }
    state = np.concatenate([search.header, search.columns.ravel()]).astype("<f8")
    body = json.dumps(settings, default=np.generic.item).encode() + b"\n" + state.tobytes()
    return body + _checksum(body)


def load(data: bytes, models: tuple[Model, ...] | None) -> tuple[Search, float]:
    """Return the state and the hazard that `dump` saved. Any `models` must match the saved ones."""
    body = bytes(data[:-4])
    if not body.startswith(b'{"format": "%b"' % _FORMAT.encode()):
        raise ValueError("this is not a saved Detector")
    if data[-4:] != _checksum(body):
        raise ValueError("this saved Detector is damaged: its checksum is wrong")
    line, _, arrays = body.partition(b"\n")
    settings = json.loads(line)
    state = np.frombuffer(arrays, "<f8")
    if settings["version"] not in (1, _VERSION):
        raise ValueError(f"this Detector was saved in format {settings['version']}, not {_VERSION}")
    if settings["version"] == 1:
        settings["models"] = [[*model, 0.0, None, None] for model in settings["models"]]
    if models is None:
        models = tuple(map(_build_model, settings["models"]))
    elif [_describe_model(model) for model in models] != settings["models"]:
        raise ValueError("this Detector was saved with a different model")

    search = Search(
        Options(models, settings["truncate"], settings["candidates"], settings["window"])
    )
    columns = state[HEADER_LENGTH:].reshape(len(search.table), -1)
    # Compiled code uses SIZE and BEST as indices, and does not check them.
    if state[SIZE] != columns.shape[1] or not 0 <= state[BEST] < max(state[SIZE], 1):
        raise ValueError("this saved Detector is damaged: its header and its table disagree")
    search.reserve(columns.shape[1])
    search.header[:] = state[:HEADER_LENGTH]
    search.columns[:] = columns
    return search, settings["hazard"]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


def _describe_model(model: Model) -> list[Any]:
    """Return a model in the form that JSON holds, which `_build_model` reads."""
    kernel, prior = model.kernel, model.prior
    if isinstance(kernel, DynamicLinear):
        F, initial = kernel._observation()
        fields = {"F": F.tolist(), "initial": initial.tolist()}
    else:
        fields = asdict(kernel)
    season = model.season and [model.season.period, [*model.season.cosines], [*model.season.sines]]
    warp = model.warp and [model.warp.origin, model.warp.width]
    named_kernel = [type(kernel).__name__, fields]
    named_prior = [type(prior).__name__, asdict(prior)]
    return [named_kernel, model.nugget, named_prior, model.outliers, season, warp]


def _build_model(description: list[Any]) -> Model:
    kernel, nugget, prior, outliers, season, warp = description
    season = season and Season(*season)
    warp = warp and Warp(*warp)
    return Model(
        _build_kernel_or_prior(kernel),
        nugget,
        _build_kernel_or_prior(prior),
        outliers,
        season,
        warp,
    )


def _build_kernel_or_prior(description: list[Any]) -> Any:
    name, fields = description
    for cls in _RESTORABLE:
        if cls.__name__ == name:
            return cls(**fields)
    raise ValueError(f"a {name} is not saved with its Detector: pass the model to restore")
