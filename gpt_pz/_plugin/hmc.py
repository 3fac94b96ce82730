"""A Markov step for S = S_G - n Tr log M (paper, Eq. 4), without pseudofermions.

The state is the links U together with an unbiased estimate f of det M(U)ⁿ, which is kept until a
proposal is accepted. Accepting on exp(-ΔH) |f'/f| then samples exp(-S_G) |f| times the density of
the noise, and summing over the noise leaves exp(-S_G) det Mⁿ however large the error of f is.
"""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as checks
from .._backends.gpt.versions import on_any_numpy
from .._backends.gpt.wilson import LatticeWilson
from .._errors import InputError, ScatterWarning, warn
from .._estimator.result import Weight
from .._workflows.targets import flavour_weights
from .convention import g, params_convention
from .loops import LoopAction
from .monitor import (
    SAME_LINKS,
    checked_smear,
    distance,
    own_operator,
    require_estimator,
    smeared,
)

_ROUNDING = 1e-9
"""Links that moved by less than this, as in reunitarising, keep their estimate."""
_LENGTHS = (2, 4, 6)
"""The orders n kept. More would guide a proposal better, but the loops multiply fast with n."""


@dataclass(frozen=True)
class Trajectory:
    """The outcome of one Markov step. As a bool, it says whether the proposal was accepted."""

    accepted: bool
    delta_h: float
    """The change of the kinetic energy plus S_G - log |f|, from the start to the proposal."""
    sign: int
    """The sign of f after the step. Where it is ever -1, averages must be weighted with it."""
    hops: int
    """The applications of the hopping term that this step's estimates of the determinant took."""
    seconds: float

    def __bool__(self) -> bool:
        return self.accepted


class _Point(NamedTuple):
    """A state of the chain: the operator on its links, and the estimate f."""

    operator: LatticeWilson
    weight: Weight


def _checked_flavours(flavours: Any, operator: LatticeWilson) -> dict[float, float]:
    if not isinstance(flavours, Mapping):
        flavours = {0.5 / (operator.params["mass"] + 4): flavours}
    found = {
        checks.scale("kappa", kappa): checks.coefficient("flavours", n)
        for kappa, n in flavours.items()
    }
    if not any(found.values()):
        raise InputError("there are no flavours; a quenched chain needs no determinant")
    return found


def _has_pseudofermions(action: Any) -> bool:
    """Whether an action has a heat bath, or is a sum, multiple or transform of one that has."""
    parts = (getattr(action, name) for name in ("a", "b", "f") if hasattr(action, name))
    return hasattr(action, "draw") or any(map(_has_pseudofermions, parts))


class determinant_hmc(g.algorithms.base):  # type: ignore[name-defined]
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
        super().__init__()
        if not isinstance(rng, g.random):
            raise InputError(f"rng must be a g.random, not {type(rng).__name__}")
        if _has_pseudofermions(action):
            raise InputError(
                "action must be a gauge action, since determinant_hmc has no pseudofermions. To "
                "add quarks to an HMC that has some, use g.algorithms.determinant.action"
            )
        if not (callable(action) and hasattr(action, "gradient")):
            raise InputError(f"action must be a gauge action with a gradient, not {action!r}")
        self._rng, self._action = rng, action
        self._operator, self._estimate = own_operator(w), require_estimator(estimate)
        self._flavours = _checked_flavours(params["flavours"], self._operator)
        self._tau = checks.positive("tau", params["tau"])
        self._steps = [checks.count(name, params[name]) for name in ("steps", "gauge_steps")]
        self._loops = LoopAction(self._operator, self._flavours, _LENGTHS)
        self._smear = checked_smear(params["smear"])
        # The force needs the smearing's Jacobian. Without one the loops stay thin, and still serve.
        self._loop_smear = self._smear if hasattr(self._smear, "jacobian") else None
        given = params["coefficients"] or {}
        if not isinstance(given, Mapping):
            raise InputError(f"coefficients must be a dict like {self.coefficients}, not {given!r}")
        checks.known_options(given, self.coefficients)
        for name, value in given.items():
            self._loops.coefficients[name] = checks.real_number("a coefficient", value)
        self._state: _Point | None = None

    @property
    def coefficients(self) -> dict[str, float]:
        """The factor on each family of loops in the proposals, by name. The hopping series has
        1."""
        return dict(self._loops.coefficients)

    def _uniform(self) -> float:
        grid, number = self._operator.grid, self._rng.uniform_real(min=0, max=1)
        return float(grid.globalsum(number if grid.processor == 0 else 0.0))

    def _weigh(self, operator: LatticeWilson) -> _Point:
        # The noise belongs to the proposal, so it comes from the chain's own generator.
        seed = f"{self._estimate.options['seed']}/{self._uniform()}/{self._uniform()}"
        kappas, exponents = list(self._flavours), [list(self._flavours.values())]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScatterWarning)  # the chain needs no error bar
            estimate = self._estimate.modified(seed=seed)
            [weight] = flavour_weights(estimate, operator, kappas, exponents)
        return _Point(operator, weight)

    def _start(self, U: Sequence[Any]) -> tuple[_Point, int]:
        """The operator and the estimate f on U, and the hops spent. Unmoved links keep their f."""
        if not isinstance(U, list) or any(link.grid.precision is not g.double for link in U):
            raise InputError("U must be a list of links in double precision")
        thin = self._operator.on(U)
        operator = smeared(thin, self._smear)
        if not self._state:
            if min(distance(links, self._operator) for links in (thin, operator)) > SAME_LINKS:
                hint = ". If w lives on smeared links, pass smear=" * (self._smear is None)
                warn(
                    "the chain starts from other links than those of w, and takes its determinants "
                    f"on the links that it is given{hint}",
                    RuntimeWarning,
                )
        elif distance(operator, self._state.operator) < _ROUNDING:
            return _Point(operator, self._state.weight), 0
        else:
            warn(
                "the links were changed between two steps, so the chain starts afresh from them. "
                "That is harmless once, but biases a chain in which it keeps happening",
                RuntimeWarning,
            )
        state = self._weigh(operator)
        return state, state.weight.hops

    @on_any_numpy()
    def _evolve(self, U: Sequence[Any]) -> float:
        """Move U along a trajectory; give the change of the kinetic energy plus S_G."""
        symplectic, kinetic = g.algorithms.integrator.symplectic, g.qcd.scalar.action.mass_term()
        momenta = g.group.cartesian(U)
        before = kinetic.draw(momenta, self._rng) + self._action(U)
        move = symplectic.update_q(U, lambda: momenta)
        gauge = symplectic.update_p(momenta, lambda: self._action.gradient(U, U))
        action = self._loops.transformed(self._loop_smear) if self._loop_smear else self._loops
        loops = symplectic.update_p(momenta, lambda: action.gradient(U, U))
        steps, gauge_steps = self._steps
        symplectic.leap_frog(steps, loops, symplectic.OMF4(gauge_steps, gauge, move))(self._tau)
        return float(kinetic(momenta) + self._action(U) - before)

    def _step(
        self, U: Sequence[Any], timer: Callable[[str], Any], history: list | None = None
    ) -> Trajectory:
        """Propose a trajectory from U, and accept it or restore U.

        `history`, if given, gains a row with the changes of the loop terms and of -log |f|.
        """
        began = time.perf_counter()
        timer("determinant")
        old, hops = self._start(U)
        self._state, saved, accepted = old, g.copy(U), False
        try:
            timer("molecular dynamics")
            delta_h = self._evolve(U)
            timer("determinant")
            new = self._weigh(smeared(self._operator.on(U), self._smear))
            change = old.weight.log.real - new.weight.log.real
            if history is not None:
                ends = (new.operator.U, old.operator.U) if self._loop_smear else (U, saved)
                history.append([*np.subtract(*map(self._loops.terms, ends)), change])
            delta_h += change
            if not math.isfinite(delta_h):
                raise InputError(f"the change of the action is {delta_h}")
            accepted = self._uniform() < math.exp(min(0.0, -delta_h))
        finally:
            if not accepted:
                g.copy(U, saved)
        self._state = new if accepted else old
        sign = round(math.cos(self._state.weight.log.imag))
        if sign < 0:
            warn(
                "the estimate of the determinant is negative on these links. Weight averages with "
                "each step's sign, or ask pade_z2 for a smaller error",
                RuntimeWarning,
            )
        return Trajectory(
            accepted, delta_h, sign, hops + new.weight.hops, time.perf_counter() - began
        )

    def _fit(self, history: list) -> None:
        """Choose the coefficients that best predict the changes of -log |f|."""
        # The early steps may be far from equilibrium. Few steps leave each coefficient near 1.
        rows = np.array(history[len(history) // 4 :])
        terms, rest = rows[:, :-1], rows[:, -1] - rows[:, :-1].sum(axis=1)
        shifts = np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ rest)
        self._loops.coefficients = dict(zip(self.coefficients, (1 + shifts).tolist(), strict=True))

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
