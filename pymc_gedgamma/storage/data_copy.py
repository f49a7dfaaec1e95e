"""A copy of the model and data, which stays with the draws when ArviZ extracts them."""

import base64
import io
import json
from typing import Any

import numpy as np
import xarray as xr

from ..records.names import DATA_GROUPS

_CARRIER = "alpha"
_COPY_KEY = "gedgamma_copy"
_MAX_COPY = 8_000_000


def with_copy(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Attach a copy of the model and data to one variable of the posterior.

    ``az.extract`` and ``az.thin`` return the posterior alone, and only its variables' attributes.
    """
    data = {name: groups[name] for name in DATA_GROUPS if name in groups}
    if sum(group.nbytes for group in data.values()) > _MAX_COPY:
        return groups
    arrays = {}
    layout = list[Any]()
    for name, group in data.items():
        for key, variable in group.variables.items():
            values = variable.to_numpy()
            # Naming the type anew drops any metadata, of which NumPy would warn.
            if values.dtype.kind == "O":
                values = values.astype(str)
            arrays[str(len(layout))] = values.view(values.dtype.str)
            layout.append((name, key, variable.dims))
    header = json.dumps({"attrs": groups["posterior"].attrs, "layout": layout})
    np.savez(file := io.BytesIO(), header=np.array(header.encode()), **arrays)
    groups["posterior"].variables[_CARRIER].attrs[_COPY_KEY] = base64.b64encode(
        file.getvalue()
    ).decode()
    return groups


def read_copy(posterior: xr.Dataset) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the attributes and groups that `with_copy` attached, if any."""
    text = posterior[_CARRIER].attrs.get(_COPY_KEY) if _CARRIER in posterior else None
    if text is None:
        return {}, {}
    with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].item())
        groups: dict[str, dict[str, Any]] = {}
        for i, (name, key, dims) in enumerate(header["layout"]):
            groups.setdefault(name, {})[key] = (dims, arrays[str(i)])
    return header["attrs"], {name: xr.Dataset(group) for name, group in groups.items()}
