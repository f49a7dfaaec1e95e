import ast
import graphlib
import json
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from helpers import fit

import pymc_gedgamma as gg
from pymc_gedgamma import _memory
from pymc_gedgamma.kernels import arma
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.spec import FORMAT_VERSION

PACKAGE = Path(gg.__file__).parent
ARGUMENTS = list(Options().arguments())
LAYERS = [
    "cli",
    "plots",
    "reporting",
    "backtesting",
    "fitting",
    "checking",
    "forecasting",
    "predictive",
    "filtering",
    "updating",
    "storage",
    "blocks",
    "records",
    "model",
    "inference",
    "simulation",
    "distribution",
    "ops",
    "_compiling",
    "kernels",
    "screening",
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


def imported_names(source, package):
    """Yield the full name of each import, relative or absolute, lazy or only for type checks."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imported_layers(source, package):
    """Yield the layer of each import from the package."""
    for top, _, rest in (name.partition(".") for name in imported_names(source, package)):
        if top == PACKAGE.name:
            layer = rest.split(".")[0]
            # The public names reach every layer, so only the command may use them.
            yield "cli" if layer in ("", *gg.__all__) else layer


def import_order(sources):
    """Sort modules, given their sources by name; this fails if they import each other."""
    graph = {}
    for module, source in sources.items():
        names = set(imported_names(source, module.rpartition(".")[0]))
        graph[module] = (names | {name.rpartition(".")[0] for name in names}) & set(sources)
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_modules_import_each_other():
    sources = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
    }
    assert len(import_order(sources)) == len(sources)
    sources["pymc_gedgamma.records.draws"] += "from ..storage import reading"
    with pytest.raises(graphlib.CycleError):
        import_order(sources)


@pytest.mark.parametrize(
    "line",
    [
        "import pymc_gedgamma.cli.options",
        "from pymc_gedgamma.cli import main",
        "from ... import cli",
        "from ...cli.options import parser",
        "import pymc_gedgamma as gg",
        "from pymc_gedgamma import fit",
    ],
)
def test_the_layer_check_sees_every_form_of_import(line):
    assert list(imported_layers(line, "pymc_gedgamma.kernels.gamma")) == ["cli"]


def test_imports_point_down_the_layers():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        assert layer in LAYERS or layer.startswith("_"), path
        below = LAYERS[LAYERS.index(layer) :] if layer in LAYERS else []
        for target in imported_layers(path.read_text(encoding="utf-8"), package):
            assert target in below or target not in LAYERS, (path, target)


def test_help_does_not_import_pymc():
    code = (
        "import sys, atexit; atexit.register(lambda: print({'pymc', 'numpy'} & set(sys.modules)))\n"
    )
    assert python(code + "from pymc_gedgamma.cli import main; main(['--help'])").endswith("set()\n")


@pytest.mark.thorough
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


@pytest.mark.thorough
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


def assert_stored_terms_with_the_former_lags(idata):
    """Hold all but the corrected ARMA filter to the log likelihood that the file was saved with."""
    bridges_gaps = "arma" in idata["posterior"].attrs["gedgamma_model"]

    def former(x, observed, lags):
        predicted = np.zeros((len(lags), len(observed)))
        last = shock = 0.0
        for t, seen in enumerate(observed):
            predicted[:, t] = lags[:, 0] * last + lags[:, 1] * shock
            last = x[:, t] if seen else predicted[:, t] * bridges_gaps
            shock = (last - predicted[:, t]) * seen
        return predicted, np.ones(predicted.shape)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arma, "predict", former)
        terms = gg.compute_log_likelihood(idata)["y"]
    np.testing.assert_allclose(terms, idata["log_likelihood"]["y"], rtol=1e-10)


def test_format_1_still_opens():
    folder = Path(__file__).parent / "formats"
    idata = az.from_netcdf(folder / "version_1.nc")
    assert idata["posterior"].attrs["gedgamma_format_version"] == 1
    assert_stored_terms_with_the_former_lags(idata)
    assert gg.smooth(idata)["volatility"].shape == (2, 5, 60)


def test_a_later_format_is_refused(mark):
    idata = fit(mark)
    idata["posterior"].attrs["gedgamma_format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade"):
        gg.smooth(idata)


DESCRIBE = """
from pymc_gedgamma.kernels import common, errors
print(errors.constants(common.pack(dict(alpha=0.0, phi=0.0, sigma2=1.0)))[2])
"""


@pytest.mark.thorough
def test_a_change_to_any_kernel_file_empties_the_cache(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    before = python(DESCRIBE, cwd=tmp_path)
    assert list(tmp_path.rglob("errors.constants*.nbi")) or "NUMBA_CACHE_DIR" in os.environ
    nested = tmp_path / PACKAGE.name / "kernels" / "gamma" / "step.py"
    stamp = "from pymc_gedgamma._source import source_hash; print(source_hash('kernels'))"
    old_stamp = python(stamp, cwd=tmp_path)
    nested.write_text(nested.read_text() + "# A change.\n")
    assert python(stamp, cwd=tmp_path) != old_stamp
    helper = tmp_path / PACKAGE.name / "kernels" / "special.py"
    helper.write_text(helper.read_text().replace("+ math.log(x)", "+ 2 * math.log(x)"))
    assert python(DESCRIBE, cwd=tmp_path) != before


@pytest.mark.thorough
def test_kernels_run_where_no_folder_is_writable():
    refuse = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert python(refuse + DESCRIBE) == python(DESCRIBE)


def test_format_2_still_opens():
    for name in ("version_2.nc", "version_2_portfolio.nc"):
        idata = az.from_netcdf(Path(__file__).parent / "formats" / name)
        assert idata["posterior"].attrs["gedgamma_format_version"] == 2
        expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
        np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-10)
    assert gg.correlations(idata)["correlation"].shape == (60, 2, 2)


def test_format_3_still_opens():
    idata = az.from_netcdf(Path(__file__).parent / "formats" / "version_3.nc")
    assert idata["posterior"].attrs["gedgamma_format_version"] == 3
    assert_stored_terms_with_the_former_lags(idata)
    assert gg.smooth(idata, paths=False)["seasonal_factor"].std() > 0.1


def test_format_4_still_opens():
    folder = Path(__file__).parent / "formats"
    for name in ("version_4.nc", "version_4_portfolio.nc"):
        idata = az.from_netcdf(folder / name)
        assert idata["posterior"].attrs["gedgamma_format_version"] == 4
        expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
        np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-10)
    assert gg.correlations(idata)["market_scale"].std() > 0


def test_format_5_still_opens():
    folder = Path(__file__).parent / "formats"
    for name in ("version_5.nc", "version_5_portfolio.nc"):
        idata = az.from_netcdf(folder / name)
        assert idata["posterior"].attrs["gedgamma_format_version"] == 5
        expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
        np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-10)
    matrix = gg.covariance(idata)
    assert gg.covariance(idata.sel(series=["CHF"])).item() == pytest.approx(
        matrix.values[1, 1], rel=0.02
    )


@pytest.mark.parametrize(
    ("version", "volatility", "risk"), [(5, 1.1338186, 16.900), (6, 1.1432288, 16.264)]
)
def test_a_stored_portfolio_keeps_the_steps_of_its_release(version, volatility, risk):
    # A stock beside a coin, with the figures that the release which stored it gave.
    idata = az.from_netcdf(Path(__file__).parent / "formats" / f"version_{version}_calendars.nc")
    smoothed = gg.smooth(idata, paths=False)["specific_volatility"]
    assert smoothed.mean().item() == pytest.approx(volatility)
    found = gg.value_at_risk(idata, horizon=7, weights={"COIN": 1, "STOCK": 1}, random_seed=1)
    assert found["value_at_risk"].item() == pytest.approx(risk, rel=0.01)


def test_format_6_still_opens():
    idata = az.from_netcdf(Path(__file__).parent / "formats" / "version_6.nc")
    assert idata["posterior"].attrs["gedgamma_format_version"] == 6
    expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
    np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["version_5_debiased.nc", "version_5_debiased_portfolio.nc"])
def test_an_earlier_result_of_debias_is_a_log_normal_fit(name):
    idata = az.from_netcdf(Path(__file__).parent / "formats" / name)
    expected = idata["log_likelihood"]["y"]  # Stored when the file was written.
    np.testing.assert_allclose(gg.compute_log_likelihood(idata)["y"], expected, rtol=1e-9)
    risk = gg.value_at_risk(idata, horizon=2, simulations=20_000, random_seed=1)
    assert (risk["value_at_risk"] > 0).all()
    assert gg.summary(idata).attrs["method"] == "lognormal"


def test_an_earlier_debiased_portfolio_gets_its_copula_from_debias():
    idata = az.from_netcdf(Path(__file__).parent / "formats" / "version_5_debiased_portfolio.nc")
    with pytest.raises(ValueError, match="Pass idata to debias again"):
        gg.correlations(idata)
    joined = gg.debias(idata, random_seed=1, cores=1, progressbar=False)
    assert gg.correlations(joined)["correlation"].shape == (60, 2, 2)


def test_a_fit_that_version_1_can_hold_is_written_as_version_1(mark, weekday):
    old = az.from_netcdf(Path(__file__).parent / "formats" / "version_1.nc")["posterior"].attrs
    new = fit(mark, skew=True, leverage=True, covariates=weekday)["posterior"].attrs
    assert new["gedgamma_format_version"] == 1
    stored, written = (json.loads(x["gedgamma_model"]) for x in (old, new))
    assert (list(written), list(written["options"])) == (list(stored), list(stored["options"]))


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "4000", "memory.current": "3700", "memory.stat": "inactive_file 200"},
        {"memory/memory.limit_in_bytes": "4000", "memory/memory.usage_in_bytes": "3500"},
        {"memory.max": "max", "job/memory.max": "500", "job/step/memory.max": "max"},
    ],
)
def test_container_memory_is_what_is_left_under_any_limit(monkeypatch, files):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    files["/proc/self/cgroup"] = "0::/job/step"
    monkeypatch.setattr(_memory, "_read", lambda path: files.get(path, ""))
    assert _memory.available_memory() == 500


def test_a_container_cpu_quota_limits_the_threads():
    code = "from pymc_gedgamma._threads import core_count; print(core_count(None))"
    assert python("import loky; loky.cpu_count = lambda: 1; " + code) == "1\n"


@pytest.mark.parametrize(
    "name", ["fit", "build_model", "find_mode", "fit_many", "fit_portfolio", "backtest"]
)
def test_every_option_reaches_the_model(monkeypatch, name):
    class Reached(Exception):
        pass

    def intercept(options):
        raise Reached(vars(options))

    monkeypatch.setattr(Options, "__post_init__", intercept)
    given = {option: object() for option in ARGUMENTS}
    schedule = {"start": 1} if name == "backtest" else {}
    with pytest.raises(Reached) as caught:
        getattr(gg, name)([], **given, **schedule)
    assert caught.value.args[0] == given | {"prior_table": None}  # The data settle that one.


def test_a_warning_points_at_the_users_line(mark):
    with pytest.warns(UserWarning, match="Poor convergence") as caught:
        gg.debias(fit(mark), draws=20, progressbar=False)
    assert {warning.filename for warning in caught} == {__file__}
