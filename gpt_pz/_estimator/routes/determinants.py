"""What the routes share that estimate each determinant's Tr log(1 - x A) by itself."""

from collections.abc import Sequence

from ..problem import Problem
from ..sampling.fitted.scheme import fitted_scheme
from ..sampling.logarithm import Logarithm
from ..sampling.scheme import Accuracy
from .route import SampledRoute, Setup


class EachDeterminant(SampledRoute):
    """A route on which the determinants of a ratio have only their noise in common."""

    def _problem(self) -> Problem:
        question, options, determinants = self.question, self.options, []
        for operator in question.operators:
            if options.multilevel:
                operator = operator.even_odd()
            # The user's own z0 and matrices are meant for the matrix as the user gave it.
            if not (options.matrices or options.z0):
                operator = operator.equilibrated()
            determinants += operator.determinants(question.kappas)
        return Problem(determinants, question.bases, question.exponents)

    def _fitted(
        self, problem: Problem, logarithms: Sequence[Logarithm], accuracy: Accuracy, modes: int = 0
    ) -> Setup:
        """The setup for the paper's scheme: solve for every noise, and fit the subtraction."""
        scheme = fitted_scheme(problem, logarithms, self.options, accuracy.precision)
        return Setup(problem, scheme, logarithms, accuracy, modes, "a full solve for each noise")
