import json

import pytest

from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from tests.engine import examples


@pytest.fixture
def saved(tmp_path):
    examples.model().save(tmp_path / "model")
    return tmp_path / "model"


def edit_manifest(folder, change):
    manifest = json.loads((folder / "model.json").read_text())
    change(manifest)
    (folder / "model.json").write_text(json.dumps(manifest))


def test_saved_model_loads_unchanged_and_ignores_other_files(saved):
    (saved / "notes.json").write_text("{}")
    loaded, original = TrainedModel.load(saved), examples.model()
    assert loaded.profile == examples.PROFILE
    assert (loaded.version, loaded.files) == (original.version, original.files)


def test_version_changes_with_the_settings():
    assert examples.model().version != examples.model(incidence_weight=0.5).version


def test_newer_format_is_refused_before_anything_else_is_read(saved):
    (saved / "model.json").write_text('{"format": 4, "settings": "unheard of"}')
    with pytest.raises(InputError, match="format 4 is newer"):
        TrainedModel.load(saved)


@pytest.mark.parametrize("name", ["model.json", "classifier.ubj"])
def test_truncated_or_missing_file_is_named(saved, name):
    (saved / name).write_bytes((saved / name).read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        TrainedModel.load(saved)
    (saved / name).unlink()
    with pytest.raises(InputError, match=f"{name} is missing"):
        TrainedModel.load(saved)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m["settings"]["calm"].update(nugget=-1), "nugget"),
        (lambda m: m["settings"]["rules"].pop("paper"), "a rule for each"),
        (lambda m: m["settings"]["profile"]["measurements"].pop("pulse"), "was not trained on"),
    ],
)
def test_impossible_settings_are_refused(saved, change, cause):
    edit_manifest(saved, change)
    with pytest.raises(InputError, match=cause):
        TrainedModel.load(saved)


def test_missing_directory_is_refused_with_advice(tmp_path):
    with pytest.raises(InputError, match="written by `train`"):
        TrainedModel.load(tmp_path / "nowhere")
