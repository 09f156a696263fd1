"""What an RPPI likelihood in a user's model is of, so that the tables can read that model's draws."""

from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_rppi.bayes.part_order import parts_behind
from pymc_rppi.bayes.tensors import Tensor, is_constant, value_of
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.formula.design import Design


class Likelihood(NamedTuple):
    """`A`, `beta`, `beta_ref` and `coef` name the model's variables, or are "" where no variable is that.

    A held `beta_ref` is a number. With a `design`, the exponents are those at the average covariates. A loss
    is no observed variable, so it keeps its own `table`.
    """

    parts: tuple[str, ...]
    power: float
    robust: bool
    A: str
    beta: str
    beta_ref: float | str
    coef: str = ""
    coef_ref: str = ""
    design: Design | None = None
    table: Array | None = None
    weights: Array | None = None

    @classmethod
    def of(cls, observed: Any, A: Any, beta: Any, beta_ref: Any, power: float, robust: bool) -> "Likelihood":
        """From the arguments as the user gave them. `parts` is empty if nothing names them."""
        labels = observed.parts if isinstance(observed, Compositions) else getattr(observed, "columns", ())
        parts = tuple(map(str, labels)) or next(parts_behind(A, 2), ())
        held = not isinstance(beta_ref, str) and is_constant(constant := pt.as_tensor(beta_ref))
        reference = float(value_of(constant)) if held and not constant.ndim else name_of(beta_ref)
        return cls(parts, power, robust, name_of(A), name_of(beta), reference)


def name_of(tensor: Tensor) -> str:
    """Its name, if it is a variable of the current model."""
    name = getattr(tensor, "name", None)
    return name if isinstance(name, str) and pm.modelcontext(None).named_vars.get(name) is tensor else ""


def likelihoods_in(model: Any) -> dict[Tensor, Likelihood]:
    tagged = (x for x in (*model.observed_RVs, *model.potentials) if hasattr(x.tag, "rppi_likelihood"))
    return {variable: variable.tag.rppi_likelihood for variable in tagged}
