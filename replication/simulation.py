"""Table 1: posterior modes on simulated series. The CSV beside this holds the paper's figures."""

import itertools
from pathlib import Path

import loky
import numpy as np
import pandas as pd

import pymc_gedgamma as gg

NAMES = ["sigma2", "phi", "alpha", "r"]
SETTINGS = list(itertools.product((10, 1, 0.1), (0.9, 0.95, 0.98)))
BLOCKS = ("normal", "laplace", "laplace-sqrt")
PAPER = pd.read_csv(Path(__file__).with_name("paper_table_1.csv"), index_col=list(range(5)))
PAPER = PAPER.set_axis(NAMES, axis=1).sort_index()


def truth(block, cv, phi):
    """Return the stated parameters, for which E h = 0.0009 and Var h / (E h)^2 = cv."""
    variance = np.log1p(cv)
    alpha = (1 - phi) * (np.log(0.0009) - variance / 2)
    return {
        "sigma2": variance * (1 - phi**2),
        "phi": phi,
        "alpha": alpha,
        "r": 2 if block == "normal" else 1,
    }


def modes(block, cv, phi, model, count):
    """Return a row per series; a fit that fails is a row of NaN."""
    given = truth(block, cv, phi)
    if block == "laplace-sqrt":  # Returns sqrt(h) * eps are the model's for the square root of h.
        given |= {"alpha": given["alpha"] / 2, "sigma2": given["sigma2"] / 4}
    seed = [BLOCKS.index(block), SETTINGS.index((cv, phi))]
    options = {"method": "exact"} if model == "exact" else {"errors": model}
    rows = []
    for y in gg.simulate(500, **given, size=count, random_seed=seed)["returns"].to_numpy():
        try:
            rows.append(gg.find_mode(y, priors="paper", mean="zero", **options))
        except ValueError:
            rows.append({})
    return pd.DataFrame(rows, columns=NAMES)


def at_boundary(found):
    return ~found["phi"].between(1e-3, 0.9999) | (found["sigma2"] < 1e-6) | (found["r"] > 50)


def _cells(means, errors, model):
    names = NAMES[:3] if model == "normal" else NAMES
    return {name: f"{means[name]:.3f} ({errors[name]:.2g})" for name in names}


def _rows(block, cv, phi, found):
    stated = truth(block, cv, phi)
    yield {"CV": f"**{cv}**", "model": "**true**"} | {k: f"**{x:.3f}**" for k, x in stated.items()}
    for model, own in found.items():
        failed = own["phi"].isna()
        label = (
            f"GED, exact, {len(own)} series" if model == "exact" else model.replace("ged", "GED")
        )
        counts = {"boundary / failed": f"{(at_boundary(own) & ~failed).sum()} / {failed.sum()}"}
        yield (
            {"model": label}
            | _cells(own.mean(), ((own - pd.Series(stated)) ** 2).mean(), model)
            | counts
        )
        if model != "exact":
            paper = PAPER.loc[block.removesuffix("-sqrt"), cv, phi, model]
            yield {"model": f"*{label}, paper*"} | _cells(
                paper.loc["mean"], paper.loc["mse"], model
            )


def results():
    counts = {"normal": 500, "ged": 500, "exact": 50}
    with loky.ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        for block in BLOCKS:
            jobs = [
                {
                    model: pool.submit(modes, block, *setting, model, n)
                    for model, n in counts.items()
                }
                for setting in SETTINGS
            ]
            found = [{model: job.result() for model, job in own.items()} for own in jobs]
            yield (
                block,
                [
                    row
                    for x, own in zip(SETTINGS, found, strict=True)
                    for row in _rows(block, *x, own)
                ],
            )
