"""The location of small made-up inputs, each of a kind that real sources send."""

from pathlib import Path

CASES = Path(__file__).with_name("cases")
