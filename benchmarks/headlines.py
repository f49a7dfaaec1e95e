"""The README's figures, taken from the manual's tables. A test holds the README to them."""

import re

from .common import read_table


def _times_stochvol(sampler, model="normal"):
    row = next(x for x in read_table("peers") if (x["sampler"], x["model"]) == (sampler, model))
    return re.search(r"\(([\d,.]+)x", row["pound/dollar"])[1]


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
        "third",
        "model",
        "1-day log score",
        "5-day QLIKE",
        "22-day QLIKE",
        "22-day QLIKE, squared returns",
    )
    yield "headline gains", [{x: row[x] for x in columns} for row in read_table("gains on 32")]

    year = [row for row in read_table("history") if row["fitted to"] == "250 days"]
    yield "headline year", [{row["rival"]: row["log score"] for row in year}]
