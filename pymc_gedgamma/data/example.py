"""The bundled example."""

from importlib.resources import files

import pandas as pd

EXCHANGE_RATES = files(__package__) / "exchange_rates.csv"


def load_exchange_rates() -> pd.DataFrame:
    """Load daily dollar prices of five currencies, 2 January 1980 to 21 May 1987.

    Returns
    -------
    pandas.DataFrame
        US dollars per ``DEM``, ``GBP``, ``CAD``, ``JPY`` and ``CHF``, on 1,867 dates.

    See Also
    --------
    log_returns : Turn the prices into returns.

    Notes
    -----
    From M. Verbeek (2004), *A Guide to Modern Econometrics*, as ``Garch`` in the R package Ecdat.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> gg.load_exchange_rates().shape
    (1867, 5)
    """
    with EXCHANGE_RATES.open() as file:
        return pd.read_csv(file, index_col="date", parse_dates=True)
