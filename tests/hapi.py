"""HAPI, the usual Java library for HL7 v2 and FHIR, as a real sender for tests and benchmarks."""

import subprocess
import tempfile
from hashlib import sha256
from pathlib import Path

from platformdirs import user_cache_path

from tests.servers import need, skip_or_fail

HL7 = ("ca.uhn.hapi:hapi-base:2.5.1", "ca.uhn.hapi:hapi-structures-v251:2.5.1")
FHIR = ("ca.uhn.hapi.fhir:hapi-fhir-client:8.8.0", "ca.uhn.hapi.fhir:hapi-fhir-structures-r4:8.8.0")


def fetch_jars(artifacts):
    """Return the folder of some artifacts' jars. Maven fetches them into the user's cache once."""
    cache = user_cache_path("clinicwatch", ensure_exists=True)
    jars = cache / f"jars-{sha256(' '.join(artifacts).encode()).hexdigest()[:12]}"
    if jars.exists():
        return jars
    coordinates = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>".format
    dependencies = "".join(
        f"<dependency>{coordinates(*artifact.split(':'))}</dependency>" for artifact in artifacts
    )
    project = f"<modelVersion>4.0.0</modelVersion>{coordinates('clinicwatch', 'sender', 1)}"
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        Path(scratch, "pom.xml").write_text(
            f"<project>{project}<dependencies>{dependencies}</dependencies></project>"
        )
        command = [need("mvn"), "-q", "-B", "dependency:copy-dependencies"]
        maven = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if maven.returncode:
            skip_or_fail(f"Maven failed:\n{maven.stdout[-2000:]}")
        if not jars.exists():  # Another process may have fetched them meanwhile.
            Path(scratch, "target/dependency").rename(jars)
    return jars


def run_java(source, artifacts, *arguments):
    """Run a Java source file with some Maven artifacts, and return its output. It needs a JDK."""
    command = [need("java"), "-cp", fetch_jars(artifacts) / "*", source, *map(str, arguments)]
    java = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert java.returncode == 0, java.stderr
    return java.stdout
