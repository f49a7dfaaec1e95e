"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import io
import warnings
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from ._files import Writer, verify_checksum, with_checksum, write_atomically

if TYPE_CHECKING:
    from arviz import InferenceData
    from pymc import Model

Results: TypeAlias = "xr.DataTree | InferenceData"  # On ArviZ 1, and before it.


@cache
def _major(package: str) -> int:
    return int(version(package).split(".")[0])


def with_pullback(op: Any) -> Any:
    """Give an Op's `pullback` the name that PyTensor 2 calls."""
    if _major("pytensor") < 3:
        op.L_op = op.pullback
    return op


def drop_repeated_observed(model: "Model") -> None:
    """Undo, in place, what ``pm.sample_posterior_predictive`` does to a model in PyMC 5.

    It lists each observed variable again, after which PyMC cannot build the model's log density.
    """
    observed = model.observed_RVs
    for place in reversed(range(len(observed))):
        if observed[place] in observed[:place]:
            del observed[place]


def make_results(groups: dict[str, xr.Dataset]) -> Results:
    """Collect groups in the container that `pm.sample` returns."""
    if _major("arviz") >= 1:
        return xr.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def get_group(results: Results, name: str) -> xr.Dataset | None:
    """Return a group, or None if there is none."""
    if isinstance(results, xr.DataTree):
        return results[name].to_dataset() if name in results.children else None
    return results[name] if name in getattr(results, "_groups_all", ()) else None


def set_group(results: Results, name: str, group: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(results, xr.DataTree):
        results[name] = xr.DataTree(group)
    elif get_group(results, name) is not None:
        setattr(results, name, group)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*InferenceData scheme")
            results.add_groups({name: group})


def all_groups(results: Results) -> dict[str, xr.Dataset]:
    """Return every group by its name."""
    if isinstance(results, xr.DataTree):
        return {name: node.to_dataset() for name, node in results.children.items()}
    return {name: results[name] for name in results.groups()}


def results_writer(results: Results) -> Writer:
    """Return a function that writes a netCDF file.

    It is built in memory, because HDF5 crashes the process when a write to the disk fails.
    """
    import h5netcdf

    buffer = io.BytesIO()
    # Older releases of xarray would give a buffer to SciPy, which cannot write groups.
    with h5netcdf.File(buffer, "w") as file:
        for name, group in all_groups(results).items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    content = with_checksum(buffer.getvalue())  # HDF5 ignores what follows its data.
    return lambda name: Path(name).write_bytes(content)


def write_results(results: Results, path: Path) -> None:
    """Write such a file, whole or not at all."""
    write_atomically(path, results_writer(results))


def read_results(path: str | PathLike[str]) -> Results:
    """Read a netCDF file into memory, and close it."""
    # HDF5 does not check the values, and can loop without end on a damaged structure.
    if not verify_checksum(Path(path)):
        import h5py

        with h5py.File(path) as file:  # Damage shows here, before h5netcdf has half opened it.
            file.visit(lambda _: None)
    microseconds = xr.coders.CFDatetimeCoder(time_unit="us")  # Nanoseconds start in 1677.
    with xr.open_datatree(path, engine="h5netcdf", decode_times=microseconds) as tree:
        return make_results(
            {name: node.to_dataset().load() for name, node in tree.children.items()}
        )


def sampling_wrapper() -> Any:
    """Return the base class that `az.lfo_cv` asks for."""
    if _major("arviz") < 1:
        raise ImportError("az.lfo_cv needs ArviZ 1, which comes with PyMC 6; use backtest instead.")
    from arviz_stats.loo import SamplingWrapper

    return SamplingWrapper
