"""Run pip, and show its progress in one line. All its output is printed only if it fails.

Usage: python tools/pip_progress.py PIP ARGUMENT...

This runs before anything is installed, so it uses only the standard library.
"""

import re
import shutil
import subprocess
import sys
import time
from threading import Thread
from typing import IO

# Without a terminal, each pause between two lines is longer, so that a slow network adds few.
FIRST_LINE_SECONDS = 10


def stage(output: list[str]) -> str:
    """Return what pip is doing, given the lines that it has printed."""
    for line in reversed(output):
        if line.startswith("Installing collected packages"):
            return f"unpacking {line.count(',') + 1} packages"
        if package := re.match(r"Collecting ([\w.-]+)", line):
            return f"fetching {package[1]}"
    return "starting"


def read_lines(pipe: IO[str], output: list[str]) -> None:
    for line in pipe:
        output.append(line)


def run(command: list[str]) -> int:
    """Run the command, and return its exit status."""
    output: list[str] = []
    began, next_line = time.monotonic(), FIRST_LINE_SECONDS
    is_terminal = sys.stderr.isatty()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as process:
        reader = Thread(target=read_lines, args=(process.stdout, output))
        reader.start()
        try:
            while reader.is_alive():
                seconds = time.monotonic() - began
                status = f"  {seconds:.0f} s: {stage(output)}"
                if is_terminal:
                    rewrite_line(status[: shutil.get_terminal_size().columns - 1])
                elif seconds >= next_line:
                    print(status, file=sys.stderr)
                    next_line *= 2
                reader.join(0.2)
        finally:
            if is_terminal:
                rewrite_line("")
    if process.returncode:
        sys.stderr.writelines(output)
    return process.returncode


def rewrite_line(text: str) -> None:
    print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


if __name__ == "__main__":
    try:
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
