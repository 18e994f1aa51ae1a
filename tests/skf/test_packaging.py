"""`skf` builds as a distribution of its own, and needs nothing from clinicwatch."""

import ast
import email
import importlib.util
import os
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "skf"
REQUIRED = {"numba", "numpy", "scipy"}


def build(source, target, folder):
    if not importlib.util.find_spec("hatchling"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("hatchling is not installed")
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder]
    subprocess.run(command, cwd=source, check=True)
    (archive,) = folder.iterdir()
    return archive


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    with zipfile.ZipFile(build(SOURCE, "wheel", tmp_path_factory.mktemp("wheel"))) as archive:
        yield archive


def test_wheel_holds_the_package_and_nothing_else(wheel):
    modules = {f"skf/{path.name}" for path in SOURCE.glob("*.py")}
    contents = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert contents == modules | {"skf/py.typed"}


def test_wheel_requires_three_libraries_at_clinicwatchs_versions(wheel):
    (path,) = (name for name in wheel.namelist() if name.endswith("/METADATA"))
    metadata = email.message_from_bytes(wheel.read(path))
    requirements = [Requirement(line) for line in metadata.get_all("Requires-Dist")]
    markers = {r.name: r.marker and str(r.marker) for r in requirements}
    assert metadata["Name"] == "clinicwatch-skf"
    assert markers == dict.fromkeys(REQUIRED) | {"matplotlib": 'extra == "plot"'}

    clinicwatch = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    versions = {r.name: r.specifier for r in map(Requirement, clinicwatch["dependencies"])}
    assert metadata["Version"] == clinicwatch["version"]
    for requirement in requirements:
        assert requirement.specifier == versions[requirement.name]


def test_sdist_builds_the_same_wheel(wheel, tmp_path):
    with tarfile.open(build(SOURCE, "sdist", tmp_path / "sdist")) as archive:
        archive.extractall(tmp_path / "source", filter="data")
    (source,) = (tmp_path / "source").iterdir()
    with zipfile.ZipFile(build(source, "wheel", tmp_path / "wheel")) as rebuilt:
        assert rebuilt.namelist() == wheel.namelist()


@pytest.mark.parametrize("path", sorted(SOURCE.glob("*.py")), ids=lambda path: path.name)
def test_module_imports_only_what_the_distribution_requires(path):
    imported = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    allowed = {"skf", *REQUIRED, *sys.stdlib_module_names}
    if path.name == "plotting.py":
        allowed.add("matplotlib")
    assert {name.partition(".")[0] for name in imported} <= allowed


def test_importing_skf_loads_no_heavy_library():
    code = "import skf, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "skf.bank" in loaded
    assert not {"matplotlib", "scipy.stats", "scipy.optimize", "pandas"} & set(loaded)
