"""The README against the manual."""

from benchmarks import headlines
from benchmarks.common import read_table


def test_the_headline_figures_are_those_of_the_benchmark_tables():
    tables = dict(headlines.tables())
    assert tables and {key: read_table(key) for key in tables} == tables
