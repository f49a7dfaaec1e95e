"""The README's figures, taken from the manual's tables. A test holds the README to them."""

import re

from .common import read_table


def _times_stochvol(sampler, model="normal"):
    row = next(x for x in read_table("peers") if (x["sampler"], x["model"]) == (sampler, model))
    return re.search(r"\(([\d,.]+)x", row["pound/dollar"])[1]


def _gains(model):
    return next(x for x in read_table("gains on 32") if x["model"] == model)


def tables():
    samplers = {
        "`fit`": "`fit`, gamma filter",
        "a block, `gg.sample`": "block, `gg.sample`, gamma",
        "a block, plain `pm.sample`": "block, nutpie, gamma",
        "`fit`, log-normal": "`fit`, log-normal",
        "`fit`, exact": "`fit`, exact",
    }
    yield "headline speed", [{name: f"{_times_stochvol(x)} times" for name, x in samplers.items()}]
    columns = (
        "model",
        "1-day log score",
        "5-day QLIKE",
        "22-day QLIKE",
        "22-day QLIKE, squared returns",
    )
    models = ("default", "EGARCH skew-t", "preset", "preset and range")
    yield "headline gains", [{name: _gains(x)[name] for name in columns} for x in models]

    year = [row for row in read_table("history") if row["fitted to"] == "250 days"]
    yield "headline year", [{row["rival"]: row["log score"] for row in year}]
