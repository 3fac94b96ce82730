"""g.algorithms.determinant.monitor and determinant_hmc."""

from collections.abc import Sequence
from typing import Any

from .. import _checks as checks
from .._estimator.result import Result
from .._workflows.chain import Smear
from .._workflows.markov import MarkovStep, Trajectory
from .._workflows.monitor import Monitor
from .convention import g, params_convention


class monitor(Monitor, g.algorithms.base):  # type: ignore[name-defined]
    """A monitor: call it with U after each trajectory for log det M(U) - log det M(previous U).

    It starts from the links of `w`, and changes neither them, nor `w`, nor any random stream.
    With `smear`, such as GPT's stout smearing, M lives on smear(U).
    """

    def __init__(self, w: Any, estimate: Any, smear: Smear = None) -> None:
        g.algorithms.base.__init__(self)
        Monitor.__init__(self, w, estimate, smear)

    def __call__(self, U: Sequence[Any]) -> Result:
        timer = self.timed_start()
        timer("ratio")
        result = super().__call__(U)
        self.timed_end(timer)
        self.log(f"Tr log M changed by {result}")
        return result


class determinant_hmc(MarkovStep, g.algorithms.base):  # type: ignore[name-defined]
    """A Markov chain that samples exp(-action) (det w)^flavours. Each call with U takes one step.

    `estimate` is a pade_z2, whose `error` is the relative error of that power of the determinant.

    flavours
        Any real number, or a dict that gives the number at each kappa.
    tau, steps, gauge_steps
        The length of a trajectory, its leapfrog steps with the force of the hopping loops, and the
        OMF4 steps with the gauge force in each of those.
    coefficients
        Factors on the loops, as `tune` gives them. They affect only the acceptance.
    smear
        A function of the links, such as GPT's stout smearing. The operator lives on its result.
    """

    @params_convention(flavours=2, tau=1.0, steps=3, gauge_steps=1, coefficients=None, smear=None)
    def __init__(self, rng: Any, action: Any, w: Any, estimate: Any, params: dict) -> None:
        g.algorithms.base.__init__(self)
        MarkovStep.__init__(self, rng, action, w, estimate, params)

    def __call__(self, U: Sequence[Any]) -> Trajectory:
        timer = self.timed_start()
        step = self._step(U, timer)
        self.timed_end(timer)
        verdict = "accepted" if step else "rejected"
        self.log(f"{verdict}, dH = {step.delta_h:.3f}, {step.hops} hops, {step.seconds:.3g} s")
        return step

    def tune(self, U: Sequence[Any], trajectories: int) -> dict[str, float]:
        """Fit `coefficients` over this many trajectories, and return them.

        The links U move on, so the trajectories count as thermalisation.
        """
        timer = self.timed_start()
        history: list = []
        for _ in range(checks.count("trajectories", trajectories)):
            self._step(U, timer, history)
            self._fit(history)
            self.debug(self.coefficients)
        self.timed_end(timer)
        self.log(f"tuned to {self.coefficients}")
        return self.coefficients
