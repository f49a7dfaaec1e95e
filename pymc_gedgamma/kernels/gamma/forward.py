"""The gamma filter for one parameter vector, with the tape that its adjoint reads."""

import math

from ..._types import Array
from .. import errors
from ..common import (
    IN_MEAN,
    RHO,
    RHO_FAST,
    SIGMA2_FAST,
    checked_steps,
    helper,
    in_domain,
    kernel,
    row,
)
from ..special import log_gamma_ratio, softplus
from ..vectors import memory
from . import step
from .step import BOTH, GAP, State

# Rows of the tape, which spares the adjoint's loop every call. GROWTH is L, SHARE is 1 - exp(-L),
# and BY_V and BY_K are slopes of the log-gamma terms. The last three need a fast component.
M, VP, S, V, GROWTH, SHARE, BY_V, BY_K, F, G, REST = range(11)


@helper
def tape_rows(theta: Array) -> int:
    """Return the number of rows in the tapes of some parameter vectors."""
    for i in range(len(theta)):
        if theta[i, SIGMA2_FAST] > 0.0:
            return REST + 1
    return F


@helper
def _forward(
    observed: Array,
    drift: Array,
    theta: Array,
    terms: Array,
    tape: Array,
    fast: bool,
    levered: bool,
    in_mean: bool,
) -> None:
    """Filter one series, and fill its log densities and tape.

    `observed` holds the residuals over time and then any log measures, and `terms` receives a log
    density for each. `drift` is over time. The three flags say which parts of the model are in use,
    so that the rest is skipped. `step` has the formulas.
    """
    steps = len(drift)
    coefs = step.coefficients_of(theta)
    e = observed[:steps]
    measure = observed[steps:]
    state, variances = step.start(theta)
    before = GAP
    settled = False
    by_v = 0.0
    by_k = 0.0
    for t in range(steps, len(terms)):
        terms[t] = 0.0
    errors.log_sizes(e, coefs.kappa, terms)  # Each is read just before its term replaces it.
    for t in range(steps):
        kind = step.observed_at(e, measure, t)
        if kind != before or not settled:
            variances, settled = step.next_variances(coefs, variances, before, kind)
            _, by_v, by_k = log_gamma_ratio(variances.vp, coefs.k)
        m, f = step.predict(coefs, state, drift[t], fast, levered)
        s = m
        eps = 0.0
        before = kind
        if kind == GAP:
            terms[t] = 0.0
        else:
            residual = e[t]
            log_size = terms[t]
            if in_mean:
                residual -= step.premium_at(coefs, m)
                log_size = errors.log_size(residual, coefs.up, coefs.down)
            growth, tape[SHARE, t] = softplus(step.log_load(coefs, variances, m, log_size))
            s, terms[t] = step.see_return(coefs, variances, m, growth)
            tape[GROWTH, t] = growth
            tape[BY_V, t] = by_v
            tape[BY_K, t] = by_k
            if kind == BOTH:
                s, terms[steps + t], _ = step.see_measure(coefs, variances, s, residual, measure[t])
            if levered:
                eps = step.error_at(coefs, s, residual)
        state = State(s, f + variances.g * (s - m), eps)
        tape[M, t] = m
        tape[VP, t] = variances.vp
        tape[S, t] = s
        tape[V, t] = variances.v
        if fast:
            tape[F, t] = state.f
            tape[G, t] = variances.g
            tape[REST, t] = variances.rest


@kernel
def log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Return each row's one-step log densities and, if kept, the tape for the gradient.

    With a measure, a row of `e` and of the result has the returns' part and then the measure's.
    """
    steps = checked_steps(e, drift, theta)
    logp = memory.empty((len(theta), e.shape[1]))
    tapes = memory.empty((len(theta) if keep else 1, tape_rows(theta), steps))
    for i in range(len(theta)):
        parameters = theta[i]
        tape = row(tapes, i)
        levered = parameters[RHO] != 0.0 or parameters[RHO_FAST] != 0.0
        if not in_domain(parameters):
            logp[i] = -math.inf
        elif parameters[IN_MEAN] != 0.0:
            _forward(
                row(e, i), row(drift, i), parameters, logp[i], tape, len(tape) > F, levered, True
            )
        elif levered or len(tape) > F:
            _forward(
                row(e, i), row(drift, i), parameters, logp[i], tape, len(tape) > F, levered, False
            )
        else:  # Constant flags let the compiler drop the terms that each step would wait for.
            _forward(row(e, i), row(drift, i), parameters, logp[i], tape, False, False, False)
    return logp, tapes.reshape(-1)
