"""A trained model, and the directory that holds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Self

import msgspec
import xgboost as xgb

from clinicwatch.errors import InputError
from clinicwatch.model.features import KINDS
from clinicwatch.model.profile import Profile
from clinicwatch.model.settings import Reference, Settings

FORMAT = 2  # 1 lacked the profile's session, takes, urgent limits and constants
MANIFEST, CLASSIFIER = "model.json", "classifier.ubj"


class _Header(msgspec.Struct):
    format: int


class _Manifest(_Header):
    sha256: dict[str, str]
    settings: Settings


@dataclass(frozen=True)
class TrainedModel:
    """Always built from its files, so a model behaves the same before and after it is saved."""

    files: dict[str, bytes]
    version: str
    settings: Settings
    classifier: xgb.Booster

    @property
    def profile(self) -> Profile:
        return self.settings.profile

    @property
    def reference(self) -> dict[str, Reference]:
        return self.settings.reference

    @classmethod
    def assemble(cls, settings: Settings, files: Mapping[str, bytes]) -> Self:
        """A model from its settings and every file but the manifest."""
        digests = {name: sha256(files[name]).hexdigest() for name in sorted(files)}
        manifest = msgspec.json.format(msgspec.json.encode(_Manifest(FORMAT, digests, settings)))
        return cls.from_files({**files, MANIFEST: manifest + b"\n"})

    @classmethod
    def from_files(cls, files: Mapping[str, bytes]) -> Self:
        manifest = _read_manifest(files)
        # XGBoost trusts what it loads, so damage has to be found first.
        for name in sorted({CLASSIFIER, *manifest.sha256}):
            if name not in files:
                raise InputError(f"{name} is missing")
            if sha256(files[name]).hexdigest() != manifest.sha256.get(name):
                raise InputError(f"{name} is damaged: it does not match its hash in {MANIFEST}")
        classifier = load_trees(files[CLASSIFIER])
        if classifier.num_features() != len(KINDS) * len(manifest.settings.profile.measurements):
            raise InputError(f"{CLASSIFIER} was not trained on the measurements in {MANIFEST}")
        return cls(
            files={name: bytes(files[name]) for name in (MANIFEST, *manifest.sha256)},
            version=sha256(files[MANIFEST]).hexdigest()[:12],
            settings=manifest.settings,
            classifier=classifier,
        )

    @classmethod
    def load(cls, path: Path | str) -> Self:
        try:
            files = [file for file in Path(path).iterdir() if file.suffix in (".json", ".ubj")]
            return cls.from_files({file.name: file.read_bytes() for file in files})
        except OSError as error:
            advice = "give a directory written by `train`"
            raise InputError(f"model {path}: {error.strerror}; {advice}") from error
        except InputError as error:
            raise InputError(f"model {path}: {error}") from error

    def save(self, path: Path | str) -> None:
        try:
            Path(path).mkdir(parents=True, exist_ok=True)
            for name, content in self.files.items():
                Path(path, name).write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write the model to {path}: {error.strerror}") from error


def load_trees(content: bytes) -> xgb.Booster:
    try:
        # One thread: a worker scales by partitions, and idle OpenMP threads spin.
        return xgb.Booster({"nthread": 1}, model_file=bytearray(content))
    except xgb.core.XGBoostError as error:
        raise InputError(f"XGBoost {xgb.__version__} cannot read the model's trees") from error


def _read_manifest(files: Mapping[str, bytes]) -> _Manifest:
    if MANIFEST not in files:
        raise InputError(f"{MANIFEST} is missing")
    try:
        found = msgspec.json.decode(files[MANIFEST], type=_Header).format
        if found > FORMAT:
            raise InputError(
                f"format {found} is newer than this release's {FORMAT}; upgrade clinicwatch"
            )
        return msgspec.json.decode(files[MANIFEST], type=_Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{MANIFEST} is damaged: {error}") from error
