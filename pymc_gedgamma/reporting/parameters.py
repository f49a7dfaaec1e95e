"""The summary's table of parameters, with their debiased values beside them."""

import numpy as np
import pandas as pd
import xarray as xr

from ..checking.approximation import SHORT_RUN, compared, is_conclusive
from ..checking.filter_error import error_warning
from ..checking.targets import error_of_run, reference_for, short_run, target_of
from ..inference.sampling import STEPS_PER_DRAW, progress
from ..kernels.methods import EXACT, LOGNORMAL
from ..parameters import PARAMETERS
from ..records.draws import Draws
from ..records.fitted import Fitted
from ..records.names import SAMPLE_DIMS

# Implied by others.
_DERIVED = ("sigma2", "sigma2_fast", "log_volatility", "in_mean", "ar_partial", "ma_partial")


def parameter_table(draws: Draws, fitted: Fitted) -> xr.Dataset:
    """Summarise each parameter that varies, but no path over time and none of a single series."""
    rows = {}
    stored = bool(fitted.specs)  # A block may use our names for other things.
    order = {name: i for i, name in enumerate(PARAMETERS)} if stored else {}
    for name, variable in sorted(draws.dataset.items(), key=lambda x: order.get(str(x[0]), 99)):
        per_series = fitted.copula is not None and variable.ndim > 2
        implied = stored and (name in _DERIVED or (name == "alpha" and "level" in draws))
        if (
            per_series
            or implied
            or fitted.steps in variable.shape[2:]
            or "chain" not in variable.dims
        ):
            continue
        variable = variable.transpose(*SAMPLE_DIMS, ...)
        for index in np.ndindex(*variable.shape[2:]):
            labels = [
                str(variable[dim].to_numpy()[i])
                for dim, i in zip(variable.dims[2:], index, strict=True)
            ]
            x = variable.to_numpy()[(..., *index)]
            if np.ptp(x) > 0 or x.size == 1:
                key = f"{name}[{', '.join(labels)}]" if labels else name
                meaning = PARAMETERS[str(name)].meaning if stored and name in PARAMETERS else ""
                rows[key] = x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), meaning
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["mean", "sd", "lower", "upper", "meaning"]
    )
    return table.rename_axis("parameter").to_xarray()


def with_debiased(
    result: xr.Dataset,
    fitted: Fitted,
    draws: Draws,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> xr.Dataset:
    """Put a short run of `debias` beside the parameters, or else a note on why there is none."""
    try:
        target = target_of(fitted, LOGNORMAL, cores)
        # A short check shows itself only if it turns out slow.
        with progress(SHORT_RUN.points, fitted.progress is not None, delay=2.0) as advance:
            chains = short_run(target, SHORT_RUN, seed_sequence, advance, STEPS_PER_DRAW[:2])
    except ValueError as error:
        return result.assign_attrs(debiasing=f"There are no debiased values. {error}")
    if not is_conclusive(chains):
        return result.assign_attrs(debiasing="A short run of debias mixed poorly; call it in full.")
    columns = compared(draws, chains, "debiased").drop_vars(["approximate_mean", "standard_error"])
    if reference_for(fitted) is EXACT:  # Earlier releases had these names, for these fits.
        columns = columns.assign(
            exact_mean=columns["debiased_mean"], exact_sd=columns["debiased_sd"]
        )
    doubts = error_warning(error_of_run(fitted, target, chains, cores))
    return result.assign(columns.reindex_like(result["mean"])).assign_attrs(
        debiasing=" ".join(doubts)
    )


def describe_priors(fitted: Fitted) -> str:
    """Say which priors a fit has; a model block's are its author's own."""
    if not fitted.specs:
        return ""
    kinds = []
    for spec in fitted.specs:
        if table := spec.options.prior_table:
            kinds.append(f"learned from many markets ({table})")
        else:
            kinds.append("the paper's" if spec.options.priors == "paper" else "wide")
    text = " or ".join(dict.fromkeys(kinds))
    if isinstance(given := fitted.specs[0].options.priors, dict) and given:
        text += f", except for yours on {', '.join(given)}"
    return text
