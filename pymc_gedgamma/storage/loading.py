"""The one way from a user's arguments to the record of a fit."""

from __future__ import annotations

import sys

from .._compat import drop_repeated_observed
from .._types import Posterior, PyMCModel
from .._warnings import warn
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.fitted import Fitted
from .reading import read_stored


def find_model(idata: Posterior, draws: Draws, model: PyMCModel | None) -> BuiltinFit | PyMCModel:
    """Return the record that a result carries, or else the PyMC model that its draws are from."""
    # A stored fit wins over a model that merely happens to be in context.
    if model is None and (stored := read_stored(idata, draws)):
        return stored
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if not hasattr(model, "observed_RVs"):
        if draws.are_debiased:
            raise ValueError(
                "idata comes from debias and carries no model. For a model block, pass it as "
                "model=. If release 0.4.0 or earlier made idata, call debias on the fit again."
            )
        raise ValueError(
            "Only a result of fit carries its model. Pass the PyMC model as model=, or call this "
            "inside `with model:`. For a result of find_mode, pass model=build_model(returns)."
        )
    from ..blocks.graphs import biased_variables  # They import PyMC.
    from ..blocks.latent import as_lognormal

    drop_repeated_observed(model)
    return as_lognormal(model, [x for x in biased_variables(model) if draws.are_debiased_for(x)])


def checked_source(
    idata: Posterior, model: PyMCModel | None
) -> tuple[BuiltinFit | PyMCModel, Draws]:
    """Do as `find_model`, and return the draws in its order. Warn if they are another's."""
    draws = Draws.read(idata)
    source = find_model(idata, draws, model)
    draws = _draws_for(source, draws)
    if not isinstance(source, BuiltinFit):
        from ..blocks.provenance import doubts_about_draws  # It imports PyMC.

        for message in doubts_about_draws(source, idata, draws):
            warn(message)
    return source, draws


def load(
    idata: Posterior,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    unobserved: bool = False,
) -> Fitted:
    """Return the record of a fit as it was made; `unobserved` admits a sampled variable."""
    return record_of(*checked_source(idata, model), var_name, unobserved)


def load_stored(idata: Posterior) -> BuiltinFit:
    """Return the record of a result that must carry its own model."""
    if (stored := read_stored(idata, Draws.read(idata))) is None:
        raise ValueError("This result carries no model. Pass one of fit or of fit_portfolio.")
    return stored


def record_of(
    source: BuiltinFit | PyMCModel, draws: Draws, var_name: str | None, unobserved: bool = False
) -> Fitted:
    """Do as `load`, for a source and draws that are known to belong together."""
    if not isinstance(source, BuiltinFit):
        from ..blocks.record import BlockFit  # It imports PyMC.

        return BlockFit.from_model(source, var_name, draws, unobserved)
    if var_name not in (None, source.name):
        raise ValueError("var_name is for model blocks; a result of fit has one variable.")
    return source


def load_all(idata: Posterior, model: PyMCModel | None, var_name: str | None) -> list[Fitted]:
    """Do as `load` for each observed series of a model block, unless `var_name` chooses one."""
    source, draws = checked_source(idata, model)
    if isinstance(source, BuiltinFit) or var_name is not None:
        return [record_of(source, draws, var_name)]
    from ..blocks.graphs import observed_variables  # It imports PyMC.

    names = [rv.name for rv in observed_variables(source)]
    return [record_of(source, draws, name) for name in names or [None]]


def read_draws(idata: Posterior, model: PyMCModel | None) -> Draws:
    """Return a result's draws, in the order of its model."""
    draws = Draws.read(idata)
    return _draws_for(find_model(idata, draws, model), draws)


def _draws_for(source: BuiltinFit | PyMCModel, draws: Draws) -> Draws:
    """Return draws in the order of the model that `find_model` gave."""
    if isinstance(source, BuiltinFit):
        return draws
    from ..blocks.graphs import matched_draws  # It imports PyMC.

    return matched_draws(source, draws)
