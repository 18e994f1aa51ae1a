"""Score `skf.detect(y).segmentation` on the Turing Change Point Dataset (arXiv:2003.06222).

python -m benchmarks.skf_tcpd FOLDER

FOLDER holds annotations.json, and the series as NAME.json at any depth.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import numpy as np

import skf
from skf.metrics import covering, f1

METHODS = {
    "`skf.detect`": lambda y: skf.detect(y).segmentation,
    "`skf.baselines.bocpd`": lambda y: skf.baselines.bocpd(y).segmentation,
    "no change": lambda y: [],
}


def print_row(label: str, scores: np.ndarray) -> None:
    print(f"| {label} |", " | ".join(f"{cover:.3f} / {f:.3f}" for cover, f in scores), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "annotations.json").is_file():
        parser.error(f"{folder} holds no annotations.json")
    annotations = json.loads((folder / "annotations.json").read_text())

    print("| covering / F1 |", " | ".join(METHODS), "|\n| --- |" + " ---: |" * len(METHODS))
    groups = defaultdict(list)
    for path in sorted(path for path in folder.rglob("*.json") if path.stem in annotations):
        columns = [series["raw"] for series in json.loads(path.read_text())["series"]]
        y, truth = np.array(columns, dtype=float).T, annotations[path.stem]
        segmentations = [method(y) for method in METHODS.values()]
        scores = np.array(
            [(covering(truth, changes, len(y)), f1(truth, changes)) for changes in segmentations]
        )
        print_row(path.stem, scores)
        kind = "univariate" if len(columns) == 1 else "multivariate"
        groups["synthetic" if "quality_control" in path.stem else f"real {kind}"].append(scores)
    for name, members in groups.items():
        print_row(f"**{len(members)} {name}**", np.mean(members, axis=0))


if __name__ == "__main__":
    main()
