"""The PPI distribution in NumPy: simulation, quadrature and the maximum over the simplex."""

from pymc_rppi.density.maximum import maximize_quadratic
from pymc_rppi.density.normalizer import count_logp, log_normalizer
from pymc_rppi.density.simulation import simulate

__all__ = ["count_logp", "log_normalizer", "maximize_quadratic", "simulate"]
