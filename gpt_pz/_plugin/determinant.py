"""g.algorithms.determinant.pade_z2 and hopping_subtraction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import _checks as checks
from .._backends.gpt.wilson import recognise
from .._errors import InputError
from .._estimator import api as estimator
from .._estimator.family import System
from .._estimator.options import Options, checked_powers
from .._estimator.result import Result
from .._estimator.run.loop import Run
from .._estimator.traces import routes as traces
from .convention import g, params_convention

_checkpoint_seeds: WeakKeyDictionary[Any, dict[str | None, int]] = WeakKeyDictionary()


@cache
def _private_grid() -> Any:
    """A grid of this rank alone, the same for any number of ranks.

    A g.random keeps a stream for each grid, so drawing on this one leaves the user's as they were.
    """
    return g.grid([32 * g.ranks()], g.double, mpi=[g.ranks()]).split([1], [32])


def _draw_seed(rng: Any) -> int:
    digits = rng.uniform_int(g.complex(_private_grid()), min=0, max=3)[:]
    return int(np.ravel(digits).real[:26] @ 4.0 ** np.arange(26))


class pade_z2(estimator.pade_z2, g.algorithms.base):  # type: ignore[name-defined]
    """`gpt_pz.pade_z2`, with a seed or a g.random first. A g.random gives each run a new seed."""

    @params_convention(**Options.defaults() | {"seed": None})
    def __init__(self, rng: Any = None, params: dict = {}) -> None:  # noqa: B006
        g.algorithms.base.__init__(self)
        if rng is not None and params["seed"] is not None:
            raise InputError("give either rng or seed, not both")
        self._rng = rng if isinstance(rng, g.random) else None
        seed = {} if rng is None or self._rng else {"seed": rng}
        estimator.pade_z2.__init__(self, **params | seed)

    def modified(self, **options: Any) -> "pade_z2":
        other: Any = super().modified(**options)
        other._rng = None if "seed" in options else self._rng
        return other

    def _next_options(self) -> Options:
        if not self._rng:
            return self._options
        # A checkpoint can only be carried on with the seed that it was begun with.
        seeds = _checkpoint_seeds.setdefault(self._rng, {})
        if (seed := seeds.get(self._options.checkpoint)) is None:
            seed = _draw_seed(self._rng)
            if self._options.checkpoint:
                seeds[self._options.checkpoint] = seed
        return replace(self._options, seed=seed)

    @contextmanager
    def _run(self, *args: Any, **kwargs: Any) -> Iterator[Run]:
        timer = self.timed_start()
        timer("set-up and pilot")
        with super()._run(*args, **kwargs) as run:
            timer("traces and noises")
            yield run
        self.timed_end(timer)

    def _estimate(self, *args: Any, **kwargs: Any) -> list[Result]:
        results = super()._estimate(*args, **kwargs)
        for result in results:
            self.log(
                f"{result} from {result.noises} noises, {result.hops} hops, {result.seconds:.3g} s"
            )
            self.debug("\n" + result.table())
        return results


class _Subtracted:
    """The Q⁽ᵖ⁾ of an operator, made anew whenever its links have changed."""

    def __init__(self, operator: Any, powers: Sequence[int]) -> None:
        self._operator, self._powers = operator, powers
        self._refresh()

    def _refresh(self) -> None:
        wilson = recognise(self._operator)
        if wilson is None:
            raise InputError("hopping_subtraction needs a Wilson, clover or twisted-mass operator")
        [determinant] = wilson.determinants(None, even_odd=False, rescale=False)
        for power in self._powers:
            traces.require_reachable(determinant.hopping, power)
        self._links, self._x = g.copy(self._operator.U), determinant.x
        self._matrix = determinant.hopping.matrix(False)
        self._traces = traces.exact(System(determinant.hopping), self._powers, single=False)

    def apply(self, power: int, adjoint: bool, dst: Any, src: Any) -> None:
        if any(g.norm2(a - b) for a, b in zip(self._links, self._operator.U, strict=True)):
            self._refresh()
        matrix = self._matrix
        source = vector = g.convert(src, g.double)
        for _ in range(power):
            vector, previous = matrix.fields.new(1), vector
            (matrix.apply_adjoint if adjoint else matrix.apply)(vector, previous)
        mean = complex(self._traces[power]) / matrix.fields.size
        g.convert(
            dst, g(self._x**power * (vector - (mean.conjugate() if adjoint else mean) * source))
        )


class hopping_subtraction(g.algorithms.base):  # type: ignore[name-defined]
    """Called on a Wilson operator, gives the traceless Q⁽ᵖ⁾ = κᵖ (Dᵖ - Tr Dᵖ / N) for these p.

    With a clover or twisted-mass term, κD stands for 1 - Mooee⁻¹ M.
    """

    def __init__(self, powers: Sequence[int]) -> None:
        super().__init__()
        self.powers = checks.sequence("powers", powers) if np.size(powers) else []
        checked_powers(self.powers)

    def __call__(self, operator: Any) -> list[Any]:
        timer = self.timed_start()
        timer("traces")
        terms = _Subtracted(operator, self.powers)
        self.timed_end(timer)
        return [
            g.matrix_operator(
                mat=partial(terms.apply, power, False),
                adj_mat=partial(terms.apply, power, True),
                vector_space=operator.vector_space,
            )
            for power in self.powers
        ]
