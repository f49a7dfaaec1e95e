"""What the samplers do with a free mean where the density has a cusp."""

import time
import warnings

import arviz as az
import numpy as np

import pymc_gedgamma as gg

from .common import QUIET


def tables():
    warnings.simplefilter("ignore")
    rows = []
    for r, tick in ((1.0, 0), (0.7, 0), (0.7, 0.02), (0.7, 0.04)):
        y = gg.simulate(1000, 0.0, 0.95, 0.01, r, random_seed=1)["returns"].to_numpy()
        y = np.round(y / tick) * tick if tick else y
        for name, options in (
            ("default", {}),
            ("NUTS", {"sampler": "nuts", "draws": 250, "tune": 200}),
        ):
            start = time.process_time()
            idata = gg.fit(y, zeros="keep", **options, **QUIET)
            seconds, stats = time.process_time() - start, idata["sample_stats"]
            ess = float(az.ess(idata["posterior"]["mu"].to_numpy()))
            rows.append(
                {
                    "r": r,
                    "exact zeros": f"{np.mean(y == 0):.1%}",
                    "sampler": name,
                    "effective share of `mu`": f"{ess / stats['lp'].size:.0%}",
                    "steps a draw": f"{float(stats['n_steps'].mean()):.0f}"
                    if "n_steps" in stats
                    else "",
                    "divergences": int(stats["diverging"].sum()),
                    "CPU s": f"{seconds:.1f}",
                }
            )
    yield "cusp", rows
