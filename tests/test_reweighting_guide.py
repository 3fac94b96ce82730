"""docs/reweighting.md from top to bottom, against the same average from dense determinants."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dense import OPEN, twisted_log
from gauge_writers import mean_plaquette

import gpt_pz as pz
from gpt_pz import reference

PAGE = (Path(__file__).parent.parent / "docs" / "reweighting.md").read_text()
TERMS = {"csw": 1.5, "cF": 1.1}


def log_det(U, kappa):
    return reference.exact_log_det(reference.wilson_matrix(U, kappa, OPEN, **TERMS)).real


def test_the_reweighted_plaquette(tmp_path, environment):
    pytest.importorskip("pyerrors")
    script = f'set -e\ngpt-pz() {{ "{sys.executable}" -m gpt_pz "$@"; }}\n'
    script += "".join(re.findall(r"^```sh\n(.*?)^```", PAGE, re.S | re.M))
    code = "".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M))
    code += "print(plaquette.value, reweighted.value, reweighted.dvalue, again.value)"
    for command in (["bash", "-c", script], [sys.executable, "-c", code]):
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert run.returncode == 0 and "arning" not in run.stderr, run.stderr
    assert re.search(r"^```text\n(.*?)^```", PAGE, re.S | re.M)[1] in run.stdout
    plain, reweighted, error, again = map(float, run.stdout.splitlines()[-1].split())

    fields = [pz.load(tmp_path / "ensemble" / f"demor0n{n}") for n in range(1, 9)]
    plaquettes = np.array([mean_plaquette(U) for U in fields])
    twisted = np.exp([twisted_log(U, 0.135, 0.2, "rwtm2_eo", OPEN, **TERMS) for U in fields])
    weights = twisted * np.exp([log_det(U, 0.1355) - log_det(U, 0.135) for U in fields])

    def average(weights):
        """The exact one, and four times what a relative noise of 0.01 in each factor adds."""
        mean = weights @ plaquettes / weights.sum()
        return mean, 4 * 0.01 * 2**0.5 * np.linalg.norm(
            weights * (plaquettes - mean)
        ) / weights.sum()

    for found, (exact, noise) in ((reweighted, average(weights)), (again, average(twisted))):
        assert abs(found - exact) < noise < abs(plain - exact) / 3
    deviations = weights * (plaquettes - average(weights)[0]) / weights.mean()
    assert error == pytest.approx(np.linalg.norm(deviations) / np.sqrt(8 * 7), rel=0.02)
