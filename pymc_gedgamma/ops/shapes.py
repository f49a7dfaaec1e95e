"""Refusing inputs whose shapes cannot suit the series, by their names."""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.tensor.exceptions import NotScalarConstantError

from ..parameters import PATHS
from .scans import Tensor


def _known(length: Tensor) -> int | None:
    try:
        return int(pt.get_scalar_constant_value(pt.as_tensor_variable(length)))
    except NotScalarConstantError:
        return None


def _described(shape: Sequence[int | None]) -> str:
    return f"({', '.join('any' if x is None else str(x) for x in shape)}{',' * (len(shape) == 1)})"


def _fits(own: Sequence[int | None], batch: Sequence[int | None]) -> bool:
    pairs = zip(own[::-1], batch[::-1], strict=False)
    return len(own) <= len(batch) and all(x in (1, None) or y in (x, None) for x, y in pairs)


def check_shapes(inputs: Mapping[str, Tensor], shape: Sequence[Tensor], ndim_supp: int) -> None:
    """Check each input against the variable's `shape`, as far as the lengths are known."""
    whole = [_known(length) for length in shape]
    batch = whole[:-ndim_supp]
    for name, tensor in inputs.items():
        own = tensor.type.shape
        if _fits(own[:-1] if name in PATHS else own, batch):
            continue
        found = f"{name} has the shape {_described(own)}, and the data have {_described(whole)}."
        if name in PATHS:
            raise ValueError(
                f"{found} Time is the last axis, and any axes before it are those of the series. "
                f"For a column of one value per step, pass {name}[:, 0]."
            )
        over_time = {
            "alpha": "For a break or a covariate in alpha, pass the part that changes as drift=.",
        }.get(name, "Only mu, scale and drift may change over time.")
        raise ValueError(
            f"{found} It takes one value for each series, and not for each step. {over_time} For "
            "stacked groups, put each series in a row with time last, as with unstack()."
        )
