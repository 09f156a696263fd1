"""The checks that a table must pass before any model is fitted to it."""

import shlex

import numpy as np

from pymc_rppi.data.compositions import Compositions, checks_done
from pymc_rppi.data.labels import name_some, short_labels, unique_labels
from pymc_rppi.data.samples import shallow_samples
from pymc_rppi.data.selection import POOLED
from pymc_rppi.errors import InputError, warn

OFTEN_ZERO = 0.1


def check_fittable(data: Compositions, max_parts: int, uses_totals: bool = False) -> None:
    """Refuse too many parts and absent parts; warn once of a poor reference and of shallow samples.

    A model that `uses_totals` knows how little a shallow sample says, and needs no warning of it.
    """
    parts, done = data.parts, checks_done(data)
    if len(parts) > max_parts:
        raise InputError(
            f"The table has {len(parts):,} parts, and this fit takes at most {max_parts}, since the "
            "parameters grow as the square of their number. Keep a few and pool the rest: "
            "data.select(top=4) or data.select(names); on the command line, --top 4 or --parts NAMES."
        )
    if not uses_totals and "shallow" not in done:
        done.add("shallow")
        if message := shallow_samples(data.totals, lambda: data.samples):
            warn(message)
    if "fittable" in done:
        return
    mean = np.ones(len(data)) @ data.proportions / len(data)
    if not mean.all():
        raise InputError(
            f"Part {name_some(np.array(short_labels(parts))[mean == 0])} is never present (zero in every "
            "sample), so nothing can be estimated for it. Leave it out with data.select(names), "
            "or with --parts or --top on the command line."
        )
    if "warned" not in done and (message := _poor_reference(data, mean)):
        warn(message)
    done.update(("fittable", "warned"))


def _poor_reference(data: Compositions, mean: np.ndarray) -> str:
    labels, largest = short_labels(data.parts), int(mean.argmax())
    zeros = 1 - np.count_nonzero(data.proportions[:, -1]) / len(data)
    faults = []
    if mean[largest] > mean[-1] * (1 + 1e-9):
        faults.append(
            f"is not the most abundant part (mean {mean[-1]:.1%}; '{labels[largest]}' has "
            f"{mean[largest]:.1%})"
        )
    if _too_many(zeros):
        faults.append(f"is zero in {zeros:.0%} of the samples")
    if not faults:
        return ""
    return (
        f"The reference '{labels[-1]}' {' and '.join(faults)}. "
        f"The model expects an abundant reference that is seldom zero. {_remedy(data, mean)}"
    )


def _too_many(zeros: float) -> bool:
    return zeros > OFTEN_ZERO + 1e-9


def _remedy(data: Compositions, mean: np.ndarray) -> str:
    """The arguments that give a good reference: the largest part if it will do, or else a larger pool."""
    labels, absent = unique_labels(data.parts), data.proportions == 0
    largest = int(mean.argmax())
    if not _too_many(absent[:, largest].mean()):
        name = labels[largest]
        flag = f"--reference={shlex.quote(name)}" if name[:1] == "-" else f"--reference {shlex.quote(name)}"
        return f"To mend it, give reference={name!r} to select or Compositions ({flag})."
    pool = [data.parts.index(POOLED) if POOLED in data.parts else len(mean) - 1]
    while len(kept := [i for i in range(len(mean)) if i not in pool]) > 1:
        # Fill the zeros first, with the least abundant part that does; then outgrow the largest part.
        zeros = np.maximum(absent[absent[:, pool].all(axis=1)].sum(axis=0) / len(data), OFTEN_ZERO)
        outgrown = mean[pool].sum() + mean >= mean[kept].max()
        pool.append(
            min(kept, key=lambda i: (zeros[i], not outgrown[i], mean[i] if outgrown[i] else -mean[i]))
        )
        kept.remove(pool[-1])
        if not _too_many(zeros[pool[-1]]) and mean[pool].sum() >= mean[kept].max():
            names = [labels[i] for i in kept]
            return (
                f"To mend it, pool {name_some(labels[i] for i in pool[1:])} too: select({names!r}), or "
                f"--parts={shlex.quote(','.join(names))} in place of any --top and --reference."
            )
    return "No choice among these parts gives one: add parts, or leave out the samples where it is zero."
