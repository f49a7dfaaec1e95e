"""The types that the package shares, and those that its public functions take."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable

    from ._compat import Results

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
# Values over time. Polars objects count as array-like.
Data: TypeAlias = (
    ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset | Mapping[Any, ArrayLike]
)
# A sampler's result, its posterior group, or a value for each parameter.
Posterior: TypeAlias = "Results | xr.Dataset | Mapping[str, ArrayLike]"
PyMCModel: TypeAlias = "Model"
TensorLike: TypeAlias = "TensorVariable | ArrayLike"
Priors: TypeAlias = "Mapping[str, TensorVariable | float] | Literal['paper', 'wide'] | None"
ByName: TypeAlias = Mapping[Any, float] | pd.Series
Weights: TypeAlias = ByName
Levels: TypeAlias = float | Sequence[float]
Label: TypeAlias = Hashable
Errors: TypeAlias = Literal["ged", "normal", "laplace", "t"]
Mean: TypeAlias = Literal["constant", "zero", "ar1"]
MethodName: TypeAlias = Literal["gamma", "lognormal", "exact"]
Zeros: TypeAlias = Literal["auto", "keep", "gap"]
BadTicks: TypeAlias = Literal["keep", "gap"]
Sampler: TypeAlias = Literal["auto", "nuts"]
LogUnits: TypeAlias = Literal["percent", "fraction"]
