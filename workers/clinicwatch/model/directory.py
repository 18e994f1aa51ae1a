"""A trained model, and the directory that holds it."""

from collections.abc import Mapping
from contextlib import suppress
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

# Format 1 lacked the profile's `session`, `take`, `urgent` and `constants`. Format 2 lacked the
# watch list's budget and limit, and the operating points.
FORMAT = 3
MANIFEST = "model.json"
CLASSIFIER = "classifier.ubj"


class _Header(msgspec.Struct):
    """The part of the manifest that is the same in every format."""

    format: int


class _Manifest(_Header):
    sha256: dict[str, str]  # the digest of each other file, by name
    settings: Settings


@dataclass(frozen=True)
class TrainedModel:
    """A classifier and its settings, with the files that store them.

    A model is always built from its files, so it behaves the same before and after it is saved.
    """

    files: dict[str, bytes]  # the contents of the model directory, by file name
    version: str  # the start of the manifest's SHA-256, which covers the other files too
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
        """Return a model made of its settings and of every file except the manifest."""
        digests = {name: sha256(files[name]).hexdigest() for name in sorted(files)}
        manifest = msgspec.json.format(msgspec.json.encode(_Manifest(FORMAT, digests, settings)))
        return cls.from_files({**files, MANIFEST: manifest + b"\n"})

    @classmethod
    def from_files(cls, files: Mapping[str, bytes]) -> Self:
        """Return the model in these files. Raise `InputError` if one is missing or damaged."""
        manifest = _read_manifest(files)
        # XGBoost does not validate what it loads, so the digests are checked first.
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
        """Read a model directory. Files that its manifest does not list are ignored."""
        try:
            files = [file for file in Path(path).iterdir() if file.suffix in (".json", ".ubj")]
            return cls.from_files({file.name: file.read_bytes() for file in files})
        except OSError as error:
            advice = "give a directory written by `train`"
            raise InputError(f"model {path}: {error.strerror}; {advice}") from error
        except InputError as error:
            raise InputError(f"model {path}: {error}") from error

    def save(self, path: Path | str) -> None:
        """Write the model's files to a directory, which is created if necessary.

        No file is replaced until all are written, so a full disk leaves an earlier model whole.
        """
        parts = {name: Path(path, f"{name}.part") for name in self.files}
        try:
            Path(path).mkdir(parents=True, exist_ok=True)
            for name, part in parts.items():
                part.write_bytes(self.files[name])
            for name, part in parts.items():
                part.replace(Path(path, name))
        except OSError as error:
            for part in parts.values():
                with suppress(OSError):
                    part.unlink()
            raise InputError(f"cannot write the model to {path}: {error.strerror}") from error


def load_trees(content: bytes) -> xgb.Booster:
    """Return the XGBoost model that these bytes hold."""
    try:
        # One thread is enough, since workers scale by partition. Idle OpenMP threads would spin.
        return xgb.Booster({"nthread": 1}, model_file=bytearray(content))
    except xgb.core.XGBoostError as error:
        raise InputError(f"XGBoost {xgb.__version__} cannot read the model's trees") from error


def _read_manifest(files: Mapping[str, bytes]) -> _Manifest:
    if MANIFEST not in files:
        raise InputError(f"{MANIFEST} is missing")
    try:
        stored_format = msgspec.json.decode(files[MANIFEST], type=_Header).format
        if stored_format > FORMAT:
            raise InputError(
                f"format {stored_format} is newer than this release's {FORMAT}; upgrade clinicwatch"
            )
        return msgspec.json.decode(files[MANIFEST], type=_Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{MANIFEST} is damaged: {error}") from error
