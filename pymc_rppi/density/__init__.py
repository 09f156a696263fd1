"""The PPI distribution in NumPy: parameters, simulation and the maximum over the simplex."""

from pymc_rppi.density.simulation import simulate

__all__ = ["simulate"]
