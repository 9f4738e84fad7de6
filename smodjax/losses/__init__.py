"""Outer losses h, applied to the residuals r = inner(x, sample).

A sample with several residuals costs the sum of h over them, except that `softmax_cross_entropy`,
`norm`, `maximum` and `custom` are functions of all of them. `Loss` says what a loss must offer.
`squared`, `absolute`, `huber`, `cauchy`, `tukey` and `norm` take a complex residual's modulus.
"""

from smodjax.losses._base import BoxLoss as BoxLoss
from smodjax.losses._base import Envelope as Envelope
from smodjax.losses._base import Loss as Loss
from smodjax.losses._base import Weighted as Weighted
from smodjax.losses._base import by_sample as by_sample
from smodjax.losses._base import mean_loss as mean_loss
from smodjax.losses._base import nonnegative_or_nan as nonnegative_or_nan
from smodjax.losses._base import safe_size as safe_size
from smodjax.losses._base import safe_sqrt as safe_sqrt
from smodjax.losses._base import unmasked as unmasked
from smodjax.losses._base import weighted as weighted
from smodjax.losses._builtin import LogisticLoss as LogisticLoss
from smodjax.losses._builtin import SoftmaxLoss as SoftmaxLoss
from smodjax.losses._builtin import (
    absolute,
    cauchy,
    hinge,
    huber,
    logistic,
    maximum,
    norm,
    poisson,
    quantile,
    softmax_cross_entropy,
    squared,
    tukey,
)
from smodjax.losses._custom import custom
from smodjax.losses._modulus import on_parts as on_parts
from smodjax.losses._modulus import parts as parts
from smodjax.losses._stacked import MixedBox as MixedBox
from smodjax.losses._stacked import Stacked as Stacked
from smodjax.losses._stacked import stack as stack

# What users need. The names above that are imported as themselves are exported to the package.
__all__ = [
    "absolute",
    "cauchy",
    "custom",
    "hinge",
    "huber",
    "logistic",
    "maximum",
    "norm",
    "poisson",
    "quantile",
    "softmax_cross_entropy",
    "squared",
    "tukey",
]

SmoothLoss = LogisticLoss | SoftmaxLoss  # a released name. To tell a smooth loss, ask `loss.smooth`
