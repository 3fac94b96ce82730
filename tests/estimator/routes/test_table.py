"""A new kind of weight takes one class and one line in the table, as docs/architecture.md shows."""

import re
from pathlib import Path

import numpy as np
import pytest
from dense import Exceptional, weighs

import gpt_pz as pz
from gpt_pz._estimator.routes.table import ROUTES

PAGE = Path(__file__).parents[3] / "docs" / "architecture.md"


@pytest.fixture
def weight():
    """The method of the page's example, while its route is in the table."""
    names = {"__name__": __name__}
    exec(
        "from dataclasses import dataclass\nimport numpy as np\n"
        "from gpt_pz._estimator.krylov.fractions import Fractions\n"
        "from gpt_pz._estimator.routes.spectral.function import Function\n"
        "from gpt_pz._estimator.routes.spectral.route import Spectral\n"
        + re.search(r"^```py\n(.*?)^```", PAGE.read_text(), re.S | re.M)[1],
        names,
    )
    ROUTES.insert(0, names["Condensate"])
    yield names["condensate_weight"]
    ROUTES.pop(0)


def test_the_example_agrees_with_dense_algebra_and_resumes(weight, tmp_path):
    def stop(done, planned):
        if done > 1:
            raise KeyboardInterrupt

    M, estimate = Exceptional.operator(0.03), pz.pade_z2(error=0.02)
    X = np.linalg.svd(M.toarray() / (2 * Exceptional.kappa(0.03)), compute_uv=False) ** 2
    found = weight(estimate, M, 0.01)
    weighs(found, -np.sum(0.01 / (X + 0.01)), 0.02)
    assert found.modes > 0
    saving = estimate.modified(checkpoint=tmp_path / "run")
    with pytest.raises(KeyboardInterrupt):
        weight(saving.modified(progress=stop), M, 0.01)
    assert weight(saving, M, 0.01).log == found.log
    with pytest.raises(pz.FileError, match="another run"):
        weight(saving, M, 0.02)
