"""Compositions, and the readers of the files that hold them."""

from pymc_rppi.data.compositions import Compositions, as_compositions
from pymc_rppi.data.example import example_data
from pymc_rppi.data.export import write_csv
from pymc_rppi.data.fittable import check_fittable
from pymc_rppi.data.read import read_table

__all__ = ["Compositions", "as_compositions", "check_fittable", "example_data", "read_table", "write_csv"]
