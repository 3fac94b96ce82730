"""The sample of single noises, apart from all statistics."""

from gpt_pz._backends.dispatch import as_operator
from gpt_pz._backends.protocol import Precision
from gpt_pz._estimator.family import families_of
from gpt_pz._estimator.logarithm.pade_sample import PadeZ2
from gpt_pz._estimator.options import Options


def sampler(M, **options):
    [family], _ = families_of(as_operator(M).determinants())
    return PadeZ2(family, Options.checked(options).settings(family.hopping), Precision.DOUBLE)
