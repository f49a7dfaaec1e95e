import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from helpers import fit

import pymc_gedgamma as gg

PACKAGE = Path(gg.__file__).parent
LAYERS = [
    "cli",
    "plots",
    "workflow",
    "posterior",
    "inference",
    "simulation",
    "distribution",
    "ops",
    "kernels",
    "data",
    "parameters",
]


def python(code, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        check=True,
        capture_output=True,
        text=True,
        **options,
    ).stdout


def test_imports_point_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                target = node.module.split(".")[0]
                if target in LAYERS and parts[0] != "__init__":
                    assert LAYERS.index(target) > LAYERS.index(parts[0]), (path, target)


def documented_arguments(function):
    section = inspect.getdoc(function).split("Parameters\n----------\n")[1].split("\nReturns\n")[0]
    entries = re.findall(r"^(\S[^:\n]*)", section, re.M)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def test_public_names_are_documented():
    for name in gg.__all__:
        function = getattr(gg, name)
        assert "----" in function.__doc__, name
        for argument in (
            inspect.signature(function).parameters if inspect.isfunction(function) else ()
        ):
            assert argument in documented_arguments(function), (name, argument)


def test_help_does_not_import_pymc():
    code = (
        "import sys, atexit; atexit.register(lambda: print({'pymc', 'numpy'} & set(sys.modules)))\n"
    )
    assert python(code + "from pymc_gedgamma.cli import main; main(['--help'])").endswith("set()\n")


def test_import_changes_no_global_setting():
    code = """
import os, warnings, matplotlib, numpy, pymc, pytensor, nutpie, scipy.optimize, matplotlib.pyplot
import pytensor.link.numba.dispatch  # It sets warning filters of its own.
def settings():
    style = dict(matplotlib.rcParams)
    return dict(os.environ), style, numpy.geterr(), str(pytensor.config), list(warnings.filters)
settings()  # PyTensor looks for BLAS when its configuration is first read.
before = settings()
from pymc_gedgamma import *
print(before == settings())
"""
    assert python(code) == "True\n"


def test_a_stored_fit_works_in_a_new_process(full_fit, tmp_path):
    code = """
import sys, arviz as az, numpy as np, pymc_gedgamma as gg
def figures(idata):
    future = {"covariates": np.zeros((2, 2)), "horizon": 2, "random_seed": 1}
    results = [
        gg.smooth(idata, random_seed=1), gg.filter_states(idata).isel(time=-1), gg.residuals(idata),
        gg.forecast(idata, **future), gg.value_at_risk(idata, **future),
        gg.log_marginal_likelihood(idata, random_seed=1),
    ]
    return str([float(x.sum()) for result in results for x in result.values()])
"""
    full_fit.to_netcdf(str(tmp_path / "fit.nc"))
    exec(code, here := {})
    there = python(code + "print(figures(az.from_netcdf(sys.argv[1])))", tmp_path / "fit.nc")
    assert there.strip() == here["figures"](full_fit)


def test_format_1_still_opens():
    folder = Path(__file__).parent / "formats"
    idata = az.from_netcdf(folder / "version_1.nc")
    assert idata["posterior"].attrs["gedgamma_format_version"] == 1
    expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
    np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-10)
    assert gg.smooth(idata)["volatility"].shape == (2, 5, 60)


def test_a_later_format_is_refused(mark):
    idata = fit(mark)
    idata["posterior"].attrs["gedgamma_format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        gg.smooth(idata)


DESCRIBE = """
from pymc_gedgamma.kernels import common, errors
print(errors.constants(common.pack(dict(alpha=0.0, phi=0.0, sigma2=1.0)))[2])
"""


def test_a_change_to_any_kernel_file_empties_the_cache(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    before = python(DESCRIBE, cwd=tmp_path)
    assert list(tmp_path.rglob("errors.constants*.nbi")) or "NUMBA_CACHE_DIR" in os.environ
    helper = tmp_path / PACKAGE.name / "kernels" / "special.py"
    helper.write_text(helper.read_text().replace("+ math.log(x)", "+ 2 * math.log(x)"))
    assert python(DESCRIBE, cwd=tmp_path) != before


def test_kernels_run_where_no_folder_is_writable():
    refuse = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert python(refuse + DESCRIBE) == python(DESCRIBE)
