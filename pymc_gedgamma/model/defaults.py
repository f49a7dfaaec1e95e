"""The default priors, and how a user's take their place."""

from typing import Any

import numpy as np

from ..kernels.methods import METHODS
from ..parameters import LEVELS, NOISES, PARAMETERS, PREMIUMS, Sizes, parameters_of
from . import learned
from .options import FIXED_SHAPES, Options
from .priors import Prior
from .spec import ROLES, Covariates, Spec, typical_size

_FIRST_RETURNS = 30  # Whose size a random walk starts from.
_PAPER = {
    "alpha": Prior("Uniform", [-1000.0, 1000.0]),
    "phi": Prior("Uniform", [0.0, 1.0]),
    "sigma2": Prior("Uniform", [0.0, 1000.0]),
    "r": Prior("Uniform", [0.0, 1000.0]),
}


def default_priors(
    options: Options,
    y: np.ndarray,
    shocks: np.ndarray,
    covariates: Covariates,
    measure: np.ndarray | None,
) -> dict[str, Any]:
    """Return the priors; those with units take them from the data.

    The returns `y`, their `rough_shocks` and any `measure` are over time.
    """
    size = typical_size(y)
    on = options.switches() | set(covariates)
    offset = 0.0
    log_ratio = 0.0
    deviations = {ROLES[role].coefficient: x.std(axis=0) for role, x in covariates.items()}
    if "mean_covariates" in covariates:  # They are not centred, so mu must be free to offset them.
        offsets = np.abs(covariates["mean_covariates"].mean(axis=0)) / deviations["beta_mean"]
        offset = 2 * size * float(offsets.sum())
    if measure is not None:
        log_ratio = float(np.nanmean(np.log(measure / typical_size(shocks))))
        on = on | {"realized"}
    location = size + abs(float(np.nanmedian(y))) + offset
    sizes = Sizes(size, typical_size(shocks), location, deviations, log_ratio)
    priors: dict[str, Any] = {}
    for name, parameter in parameters_of(options.components == 2).items():
        recipe = parameter.prior
        if recipe is not None and on.issuperset(parameter.needs):
            priors[name] = Prior(*(recipe(sizes) if callable(recipe) else recipe))
        elif name == "r":
            priors[name] = FIXED_SHAPES[options.errors]
    if options.prior_table:
        table = learned.as_priors(learned.tables()[options.prior_table], size, offset)
        priors |= {name: prior for name, prior in table.items() if name in priors}
    if options.features.random_walk:
        del priors["log_volatility"]
        priors = {"alpha": 0.0} | priors
    return priors


def replace_priors(defaults: dict[str, Any], options: Options) -> dict[str, Any]:
    """Put the user's priors in place of the defaults."""
    given = options.priors or {}
    if given == "paper":
        given = {name: x for name, x in _PAPER.items() if name != "r" or options.errors == "ged"}
    if options.features.random_walk and (levels := {"level", "log_volatility"} & set(given)):
        raise ValueError(
            f"With phi=1 there is no long-run level, so leave out priors[{min(levels)!r}]. For a "
            'trend in volatility, set priors["alpha"].'
        )
    names = {name: name for name in defaults}
    for group in (LEVELS, PREMIUMS, *NOISES):
        chosen = [name for name in group if name in given]
        if group[0] not in names:
            continue
        if len(chosen) > 1:
            raise ValueError(f"priors has {' and '.join(chosen)}, which fix each other; give one.")
        names[group[0]] = chosen[0] if chosen else group[0]
    for name in given:
        if name == "ma" or (name == "ar" and options.arma):
            raise ValueError(
                f"With arma, set priors['{name}_partial'] in place of priors[{name!r}]. Any values "
                "of it between -1 and 1 give a stable model, and with one lag the two are equal."
            )
        if name not in names.values() or (name == "r" and options.errors != "ged"):
            needs = " and ".join(PARAMETERS[name].needs)
            raise ValueError(f"priors[{name!r}] has no effect without {needs}.")
    return {new: given.get(new, defaults[old]) for old, new in names.items()}


def default_start(options: Options, shocks: np.ndarray) -> dict[str, float]:
    """Return `Spec.start`."""
    if options.features.random_walk:
        first = shocks[~np.isnan(shocks)][:_FIRST_RETURNS]
        return {"a0": 1.0, "size": typical_size(first) or typical_size(shocks)}
    takes_start = not METHODS[options.method].is_latent  # It is too diffuse for the process.
    return {"a0": 0.001, "b0": 0.001} if options.priors == "paper" and takes_start else {}


def check_priors(spec: Spec) -> None:
    """Refuse priors that leave nothing to sample."""
    for name, prior in spec.priors.items():
        if name == "phi" and spec.features.random_walk:
            continue
        low, high = spec.prior_bounds(name)
        domain = (PARAMETERS[name].low, PARAMETERS[name].high)
        if not (low < high if isinstance(prior, Prior) else domain[0] < prior < domain[1]):
            raise ValueError(
                f"priors[{name!r}] must allow values between {domain[0]} and {domain[1]}."
            )
        lengths = {len(x) for x in getattr(prior, "args", []) if isinstance(x, list)}
        if lengths - {len(spec.vectors.get(name, ()))}:
            raise ValueError(f"priors[{name!r}] needs one value, or one for each covariate or lag.")
    if (
        "phi_fast" in spec.priors
        and spec.prior_bounds("phi_fast")[0] >= spec.prior_bounds("phi")[1]
    ):
        raise ValueError("priors must allow phi_fast below phi, which tells the components apart.")
    if not any(isinstance(prior, Prior) for prior in spec.priors.values()):
        raise ValueError("priors fixes every parameter; leave one free.")
