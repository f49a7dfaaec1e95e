"""The parts of a PyMC model whose posteriors are independent, as a VAR's equations can be."""

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components


class Part(NamedTuple):
    """Some free variables, and all the terms of the log density that read them."""

    free: list[Any]
    factors: list[Any]

    @classmethod
    def whole(cls, model: Any) -> "Part":
        """Return all of a model."""
        return cls(list(model.free_RVs), [*model.basic_RVs, *model.potentials])


def independent_parts(model: Any) -> list[Part]:
    """Split a model wherever no term joins its free variables."""
    free, factors = Part.whole(model)
    if not free:
        return []
    reads = np.zeros((len(factors), len(free)), bool)
    for row, factor in zip(reads, factors, strict=True):
        inputs = factor.owner.inputs if factor in model.basic_RVs else [factor]
        above = {factor, *ancestors(inputs, blockers=model.basic_RVs)}
        row[:] = [rv in above for rv in free]
    count, labels = connected_components(reads.T @ reads, directed=False)
    owners = labels[reads.argmax(axis=1)]  # A constant term may go anywhere.
    return [
        Part(
            [rv for rv, label in zip(free, labels, strict=True) if label == number],
            [x for x, owner in zip(factors, owners, strict=True) if owner == number],
        )
        for number in range(count)
    ]
