import os
from pathlib import Path

# Test processes run side by side, and BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# NumPyro needs a device for each chain, and the first test that uses JAX fixes their number.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2")

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from hypothesis import settings

import pymc_gedgamma as gg

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("GEDGAMMA_REFERENCE_DATA")
    if not folder:
        pytest.skip("GEDGAMMA_REFERENCE_DATA is unset")
    return lambda name: pd.read_csv(Path(folder) / f"{name}.csv", index_col=0, parse_dates=True)


@pytest.fixture(scope="session")
def pound(reference_data):
    returns = reference_data("pound_dollar")["return"]
    return returns - returns.mean()


@pytest.fixture(scope="session")
def sterling():
    """The bundled rates over the paper's period, for checks that need no reference data."""
    returns = gg.log_returns(gg.load_exchange_rates()["GBP"])["1981-10-02":"1985-06-28"]
    return returns - returns.mean()


@pytest.fixture(scope="session")
def sp500():
    from arch.data import sp500

    return gg.log_returns(sp500.load()["Adj Close"])


@pytest.fixture(scope="session")
def mark():
    """Dollars per German mark: 600 returns on a calendar with holidays."""
    return gg.log_returns(gg.load_exchange_rates()["DEM"]).iloc[-600:]


@pytest.fixture(scope="session")
def mark_fit(mark):
    return fit(mark)


@pytest.fixture(scope="session")
def weekday(mark):
    return pd.DataFrame(
        {"monday": mark.index.day_of_week == 0, "wave": np.cos(np.arange(600))},
        mark.index,
        dtype=float,
    )


@pytest.fixture(scope="session", params=["gamma", "lognormal", "exact"])
def full_fit(request, mark, weekday):
    """A fit with every extension and some gaps, thinned."""
    returns = mark.mask(np.isin(np.arange(600), [0, 100, 101, 350]))
    options = {"mean": "ar1", "skew": True, "leverage": True, "covariates": weekday}
    return fit(returns, method=request.param, **options).sel(draw=slice(0, None, 10))
