"""When a logarithm by levels stops."""

from dense import Exceptional

import gpt_pz as pz
from gpt_pz._estimator.sampling.levels.statistics import LevelStatistics


def test_a_run_on_a_sketch_does_not_stop_because_its_jackknife_seems_small(monkeypatch):
    honest = LevelStatistics.deviations  # only the decisions use this, and the result does not
    monkeypatch.setattr(LevelStatistics, "deviations", lambda *arguments: 0 * honest(*arguments))
    result = pz.pade_z2(error=0.1)(Exceptional.operator(0.01))
    assert "sketch" in result.route and result.error < 1.5 * 0.1
