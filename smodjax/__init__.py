from smodjax import losses, regularizers, solvers
from smodjax.objective import Composite
from smodjax.models import linearize
from smodjax.steps import prox
from smodjax.optimizers import *
