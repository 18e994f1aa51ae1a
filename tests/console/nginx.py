"""nginx in front of a console, with the configuration that the manual gives."""

import re
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from clinicwatch.local.kafka import free_port
from tests.rig import ROOT
from tests.servers import need

# Each one's password is their name.
USERS = "north-nurse", "south-nurse", "lead", "newcomer", "Lead", "leader", "j.doe", "jxdoe"


@contextmanager
def nginx(console_url, token, error_log="stderr"):
    """Run nginx, and yield its URL. `error_log` is the log of nginx as a whole."""
    manual = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    [config] = re.findall(r"```nginx\n(.*?)```", manual, re.DOTALL)
    port = free_port()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        folder.chmod(0o755)
        for documented, actual in {
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/nginx": scratch,
            "http://127.0.0.1:8080": console_url,
            "THE_TOKEN": token,
        }.items():
            assert documented in config
            config = config.replace(documented, actual)
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        temp_paths = "".join(f"{kind}_temp_path {scratch}/{kind};" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"daemon off; error_log {error_log}; pid {scratch}/pid; events {{}}"
            f"http {{ {temp_paths} access_log off; {config} }}"
        )
        (folder / "watch.htpasswd").write_text("".join(f"{u}:{{PLAIN}}{u}\n" for u in USERS))
        certificate = (
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=watch -keyout watch.key -out watch.pem"
        )
        subprocess.run(
            [need("openssl"), *certificate.split()], cwd=folder, check=True, capture_output=True
        )
        command = [need("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]
        with subprocess.Popen(command) as process:
            try:
                while process.poll() is None:
                    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                        break
                yield f"https://127.0.0.1:{port}"
            finally:
                process.terminate()
