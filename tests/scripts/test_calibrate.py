"""A short run of the calibration, whose limits widen with its fewer seeds."""

import json
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "calibrate.py"


@pytest.mark.parametrize(
    "case",
    [
        "auto, log det, heavy, error=",
        "auto, scan, near-critical",
        "paper, ratio, heavy",
        "weight, light, max_modes=32",
    ],
)
def test_the_pulls_are_those_of_honest_errors(python, tmp_path, case):
    files = ["--json", tmp_path / "pulls.json", "--plot", tmp_path / "pulls.png"]
    run = python(SCRIPT, "--seeds", 40, "--only", case, *files)
    assert run.returncode == 0, run.stdout + run.stderr
    [pulls] = json.loads((tmp_path / "pulls.json").read_text()).values()
    assert len(set(pulls)) == 40
    assert abs(np.mean(pulls)) < 3 / np.sqrt(40)
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(80))
    assert (tmp_path / "pulls.png").read_bytes().startswith(b"\x89PNG")
