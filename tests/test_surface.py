"""The checked files in surface/ and the generated pages agree with the code."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REGENERATE = "Run `python -m tools.reference`, and commit the result."


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """A folder of freshly generated files. The tool imports everything, so it gets a process."""
    folder = tmp_path_factory.mktemp("generated")
    command = [sys.executable, "-m", "tools.reference", "--out", str(folder)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return folder


def facts(root):
    return {
        f"{path.name}: {line}"
        for path in root.glob("surface/*.txt")
        for line in path.read_text("utf-8").splitlines()
    }


def test_surface_and_generated_pages_match_the_code(generated):
    if removed := sorted(facts(ROOT) - facts(generated)):
        advice = "A promise is broken: users rely on these lines, which the code no longer gives."
        pytest.fail("\n".join([advice, *removed]), pytrace=False)
    if added := sorted(facts(generated) - facts(ROOT)):
        pytest.fail("\n".join([f"These lines were added. {REGENERATE}", *added]), pytrace=False)

    names = [path.relative_to(generated) for path in generated.rglob("*") if path.is_file()]
    stale = [
        str(name) for name in names if (ROOT / name).read_bytes() != (generated / name).read_bytes()
    ]
    assert names
    assert not stale, f"These files are out of date. {REGENERATE}"
