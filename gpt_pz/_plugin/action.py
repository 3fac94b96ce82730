"""-n Tr log M as an action for GPT's HMC: its shortest loops, and pseudofermions for the rest.

    det Mⁿ = exp(-n Tr P(A)) ∫ dφ exp(-|F φ|²)

holds for any polynomial P, and `pseudofermions.py` has P and F.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from .. import _checks as checks
from .._backends.gpt.fields import half
from .._backends.gpt.force import MovingHopping
from .._backends.gpt.ranks import one_blas_thread, require_own_buffers
from .._backends.gpt.wilson import LatticeWilson, recognise
from .._errors import ConvergenceError, InputError, SpectrumError, warn
from .convention import g, params_convention
from .loops import LoopAction
from .pseudofermions import EXACT, ORDER, Pseudofermions

Functional: Any = g.group.differentiable_functional
Draw = Callable[..., float]
"""A heat bath takes the fields and an `rng`. It fills the pseudofermions, and gives the action."""
_LINKS = 4
"""The fields begin with the links of the four directions."""
_MOST_FLAVOURS = 200
"""More flavours are refused, since each two take a field and a solve."""


class _Start:
    """The links at the last heat bath, to which a refused trajectory goes back."""

    def __init__(self) -> None:
        self._links, self._copies = list[Any](), list[Any]()

    def remember(self, fields: Sequence[Any]) -> None:
        self._links = list(fields[:_LINKS])
        self._copies = g.copy(self._links)

    @contextmanager
    def restoring(self, fields: Sequence[Any]) -> Iterator[None]:
        try:
            yield
        except (ConvergenceError, SpectrumError) as refusal:
            if not (self._links and fields[0] is self._links[0]):
                raise
            g.copy(self._links, self._copies)
            note = f"{refusal}. The trajectory is refused, and the links are as at its start"
            raise type(refusal)(note) from None


class Action(Functional):
    """An action of GPT's with a heat bath, which puts the links back if it refuses a trajectory."""

    def __init__(self, functional: Any, draw: Draw, start: _Start) -> None:
        self._functional, self._draw, self._start = functional, draw, start

    def __call__(self, fields: list) -> float:
        with one_blas_thread(), self._start.restoring(fields):
            return self._functional(fields)

    def gradient(self, fields: list, dfields: list) -> list:
        with one_blas_thread(), self._start.restoring(fields):
            return self._functional.gradient(fields, dfields)

    def draw(self, fields: list, rng: Any) -> float:
        """Draw the pseudofermions among the fields anew, and give the action."""
        with one_blas_thread():
            value = self._draw(fields, rng)
        self._start.remember(fields)
        return value

    def transformed(self, t: Any, indices: Any = None, *more: Any, **named: Any) -> "Action":
        """This action on the links that `t` makes of the chain's, as stout smearing does.

        The arguments are GPT's, but `t` is given only the links unless there are `indices`.
        """

        def of(function: Callable) -> Any:
            own = list(indices or range(_LINKS))
            return Functional.transformed(function, t, own, *more, **named)

        def draw(fields: list, rng: Any) -> float:
            return of(partial(self._draw, rng=rng))(fields)

        return Action(of(self._functional), draw, self._start)


def _links(fields: Sequence[Any], grid: Any) -> list:
    """The links among the fields, which must be on the operator's grid."""
    links = list(fields[:_LINKS])
    if len(links) < _LINKS or any(link.grid.obj != grid.obj for link in links):
        raise InputError(
            "the fields must begin with four links on the grid of M, in double precision"
        )
    return links


class _Loops(Functional):
    """n Tr P(A), as a function of the links and of any fields after them."""

    def __init__(self, operator: LatticeWilson, kappa: float, flavours: float) -> None:
        self._grid = operator.grid
        self._loops = LoopAction(operator, {kappa: flavours}, range(2, 2 * ORDER + 1, 2))

    def __call__(self, fields: list) -> float:
        return self._loops(_links(fields, self._grid))

    def gradient(self, fields: list, dfields: list) -> list:
        links = _links(fields, self._grid)
        gradients = self._loops.gradient(links, links)
        gradients += [g(0 * field) for field in fields[_LINKS:]]
        return [gradients[fields.index(field)] for field in dfields]

    def draw(self, fields: list, rng: Any) -> float:
        return self(fields)


class _Remainder(Functional):
    """Σ |F φ|² over the pseudofermions φ, of which all but the last carry two flavours."""

    def __init__(self, operator: LatticeWilson, flavours: float, inverter: Any, eps: float) -> None:
        self.hopping, self._grid, self._eps = MovingHopping(operator), operator.grid, eps
        self._F = Pseudofermions(self.hopping, inverter)
        pairs, rest = divmod(flavours / 2, 1)
        self._powers = [1.0] * int(pairs) + [rest] * (rest > EXACT or not pairs)

    def new_fields(self) -> list:
        fields = [self._F.fields.new(1) for _ in self._powers]
        for field in fields:
            field[:] = 0
        return fields

    def _on(self, fields: list) -> list[tuple[float, Any]]:
        """Move to the links among the fields, and give each pseudofermion with its power."""
        links, phis, like = _links(fields, self._grid), fields[_LINKS:], self._F.fields.new(1)
        wanted, *given = ((field.describe(), field.grid.describe()) for field in (like, *phis))
        if given != [wanted] * len(self._powers):
            raise InputError("the fields must be U + action.pseudofermions()")
        self.hopping.move_to(links)
        return list(zip(self._powers, phis, strict=True))

    def __call__(self, fields: list) -> float:
        return sum(self._F.value(power, phi) for power, phi in self._on(fields))

    def gradient(self, fields: list, dfields: list) -> list:
        in_phis = []

        def pairs(parts: list[tuple[float, Any]]) -> Iterator[tuple]:
            for power, phi in parts:
                own, in_phi = self._F.gradient(power, phi, self._eps)
                in_phis.append(in_phi)
                yield from own

        gradients = self.hopping.gradient(pairs(self._on(fields))) + in_phis
        return [gradients[fields.index(field)] for field in dfields]

    def draw(self, fields: list, rng: Any) -> float:
        parts, whole = self._on(fields), g.vspincolor(self._grid)
        self._F.powers.forget()
        # GPT's generator takes fewer lattices with a checkerboard than without.
        etas = [half(rng.cnormal(whole, sigma=0.5**0.5), phi.grid, g.even) for _, phi in parts]
        drawn = [self._F.drawn(power, eta) for (power, _), eta in zip(parts, etas, strict=True)]
        g.copy(fields[_LINKS:], drawn)
        return sum(map(g.norm2, etas))


def _draw_both(loops: _Loops, remainder: _Remainder, fields: list, rng: Any) -> float:
    return remainder.draw(fields, rng) + loops(fields)


def _plain_wilson(M: Any) -> LatticeWilson:
    """The operator M, if GPT can give its force."""
    name = getattr(M, "name", type(M).__name__)
    if not (operator := recognise(M)):
        advice = ". GPT's own actions serve Möbius quarks" * ("mobius" in name)
        raise InputError(f"the action needs GPT's wilson_clover operator, not {name}{advice}")
    if not operator.is_plain:
        term = "cF" if operator.params.get("cF", 1) != 1 else "a clover term"
        raise InputError(
            f"the action has no force for {'a twisted mass' if operator.has_twisted_mass else term}"
            ". determinant_hmc takes such an operator on a small lattice"
        )
    return operator


class action(Action):
    """An action whose integral over its pseudofermions is (det M)^flavours, up to a constant.

    M is GPT's Wilson operator, and gives only its parameters. The fields are the links followed by
    `pseudofermions()`.

    flavours
        Any positive number.
    eps
        The relative error of the solves, the roots and the series in the force. The action itself
        is exact to rounding, so this changes only the acceptance and the reversibility.
    inverter
        A solver such as GPT's own two-flavour action takes. It serves each pair of flavours.
    """

    @params_convention(flavours=2, eps=1e-9, inverter=None)
    def __init__(self, M: Any, params: dict) -> None:
        operator, inverter = _plain_wilson(M), params["inverter"]
        if (flavours := checks.positive("flavours", params["flavours"])) > _MOST_FLAVOURS:
            raise InputError(f"flavours must be at most {_MOST_FLAVOURS}, not {flavours:g}")
        if not EXACT <= (eps := checks.positive("eps", params["eps"])) <= 0.01:
            raise InputError(f"eps must be between {EXACT:g} and 0.01, not {eps:g}")
        if inverter and flavours < 2:
            warn("inverter is not used: it serves pairs of flavours, and M³R a root", UserWarning)
        require_own_buffers(operator.ranks)
        self._remainder = remainder = _Remainder(operator, flavours, inverter, eps)
        loops, start = _Loops(operator, remainder.hopping.kappa, flavours), _Start()
        super().__init__(loops + remainder, partial(_draw_both, loops, remainder), start)
        self.loops = Action(loops, loops.draw, start)
        """The part that is a gauge action. It takes the links with or without further fields."""
        self.remainder = Action(remainder, remainder.draw, start)
        """The part that has the pseudofermions."""

    def pseudofermions(self) -> list:
        """New fields for the pseudofermions, one for each two flavours or part of two."""
        return self._remainder.new_fields()
