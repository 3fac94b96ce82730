"""The sample of single noises, apart from all statistics."""

from gpt_pz._backends.dispatch import as_operator
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.family import families_of
from gpt_pz._estimator.options import Options
from gpt_pz._estimator.routes.logarithm.sample import PadeZ2


def sampler(M, **options):
    [family], _ = families_of(as_operator(M).determinants())
    return PadeZ2(family, Options.checked(options).settings(family.hopping), Precision.DOUBLE)
