"""axe-core, Deque's checker of accessibility, from Deque's own Maven artifact."""

import subprocess
import tempfile
from pathlib import Path
from zipfile import ZipFile

from platformdirs import user_cache_path

from tests.servers import need, skip_or_fail

VERSION = "4.11.3"


def fetch_axe():
    """Return axe-core's script. Maven fetches it into the user's cache once.

    The jar is fetched without its dependencies, which include the whole of Playwright for Java.
    """
    cache = user_cache_path("clinicwatch", ensure_exists=True)
    jar = cache / f"axe-{VERSION}.jar"
    if not jar.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            artifact = f"-Dartifact=com.deque.html.axe-core:playwright:{VERSION}"
            command = [need("mvn"), "-q", "-B", "dependency:copy", artifact, "-DoutputDirectory=."]
            maven = subprocess.run(
                command, cwd=scratch, capture_output=True, text=True, check=False
            )
            if maven.returncode:
                skip_or_fail(f"Maven failed:\n{maven.stdout[-2000:]}")
            Path(scratch, f"playwright-{VERSION}.jar").replace(jar)
    with ZipFile(jar) as archive:
        return archive.read("axe.min.js").decode()


def violations(page, script, contrast=True):
    """Return what axe-core finds on a page, of any impact, by its default rules and WCAG 2.2's."""
    if not page.evaluate("'axe' in window"):
        page.evaluate(script)
    rules = {"target-size": {"enabled": True}, "color-contrast": {"enabled": contrast}}
    options = {"resultTypes": ["violations"], "rules": rules}
    # The rest of the result is large, and slow to copy out of the browser.
    found = page.evaluate("async (options) => (await axe.run(options)).violations", options)
    return [
        f"{rule['impact']} {rule['id']}: {node['html'][:120]} {node['failureSummary']}"
        for rule in found
        for node in rule["nodes"]
    ]
