import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options

FUNCTIONS = [name for name in gg.__all__ if inspect.isfunction(getattr(gg, name))]


@pytest.mark.parametrize("name", gg.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(gg, name))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert (failed, tried > 1) == (0, True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_typed_and_explained_in_place(name):
    function = getattr(gg, name)
    section = inspect.getdoc(function).partition("Parameters\n---")[2].split("\nReturns\n")[0]
    entries = re.findall(r"^(\S[^:\n]*)", section, re.M)
    explained = {word.strip("* ") for entry in entries for word in entry.split(",")}
    for argument in inspect.signature(function).parameters.values():
        assert argument.name in explained
        assert argument.name == "sample_kwargs" or "Any" not in str(argument.annotation)


@pytest.mark.parametrize(
    "name", ["fit_many", "fit_portfolio", "backtest", "build_model", "find_mode"]
)
def test_what_fit_takes_the_others_take(name):
    ours, theirs = (inspect.signature(x).parameters for x in (gg.fit, getattr(gg, name)))
    for option in (*Options().arguments(), *vars(Exogenous())):
        assert theirs[option] == ours[option]


def test_an_earlier_name_still_works(mark):
    options = {"random_seed": 1, "progressbar": False}
    old, new = (gg.fit_many(**{key: mark.to_frame()}, **options) for key in ("frame", "returns"))
    assert old["DEM"]["posterior"]["phi"].equals(new["DEM"]["posterior"]["phi"])
    with pytest.raises(TypeError, match="another name"):
        gg.fit_many(frame=mark, returns=mark)


def test_an_error_names_only_what_is_wrong():
    with pytest.raises(
        ValueError, match=r"^kappa is 2, and the model needs \|kappa\| < 1\. [^<>]*$"
    ):
        gg.simulate(10, 0, 0.9, 0.1, kappa=2)
