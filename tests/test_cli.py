import io
import json
from contextlib import redirect_stderr, redirect_stdout

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arch.data import nasdaq, sp500
from matplotlib.figure import Figure

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main
from pymc_gedgamma.cli.options import parse


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([*arguments, "--seed", "1"])
        return status, " ".join("".join(capsys.readouterr()).split())

    return run


def test_example(run, tmp_path):
    status, text = run()
    assert status == 0
    assert "1,866 returns from 1980-01-03 to 1987-05-21" in text
    assert "Sampling" in text
    assert "standard input" in text[:100]
    assert text.index("long run") < text.index("value at risk") < text.index("Parameters")
    assert "252 steps" in text
    assert "The approximation" in text
    assert "To publish parameters, fit again with --method lognormal" in text
    (stored,) = tmp_path.glob("*.nc")
    risk = gg.value_at_risk(az.from_netcdf(stored))
    assert f"value at risk {float(risk['value_at_risk']):#.3g}%" in text
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


def test_the_plot_is_titled_with_the_files_name(run, monkeypatch):
    titles = []

    def save(figure, *_, **__):
        titles.append(figure.axes[0].get_title("left"))

    monkeypatch.setattr(Figure, "savefig", save)
    gg.load_exchange_rates()["GBP"][:200].rename("close").to_csv("BRK.B.csv")
    assert run("BRK.B.csv", "--draws", "250")[0] == 0
    assert "BRK.B: close" in titles[0]


@pytest.mark.thorough
def test_file_flags_and_overwriting(run, tmp_path, mark):
    name = "../=$\\frac{$\x1b"
    mark[:200].rename(name).to_csv(tmp_path / "in.csv")
    arguments = ("in.csv", "--column", name, "--leverage", "--skew", "--exact", "--output", "out")
    status, text = run(*arguments)
    assert status == 0
    assert all(word in text for word in ("as returns", "rho", "kappa"))
    assert "The approximation" not in text
    assert "\x1b" not in text
    stored = tmp_path / "out" / "in_frac.nc"
    stored.write_bytes(b"earlier")
    status, text = run(*arguments)
    assert (status, stored.read_bytes()) == (1, b"earlier")
    assert "--overwrite" in text
    assert run(*arguments, "--overwrite")[0] == 0
    assert stored.read_bytes() != b"earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        (["."], "directory"),
        (["--column", "EUR"], "'DEM'"),
        (["--level", "5"], "--level"),
        (["--range"], "high and low"),
        (["--weights", "DEM=1,EUR=1"], "'EUR'"),
        (["--components", "2", "--exact"], "one component"),
        (["--periods-per-year", "0"], "--periods-per-year"),
        (["--draws", "3"], "--draws"),
    ],
)
def test_mistakes_end_with_a_message(run, tmp_path, arguments, message):
    status, text = run(*arguments)
    assert status == 1
    assert message in text
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_json_and_the_daily_table_from_standard_input(tmp_path, monkeypatch, capsys, mark):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(mark.to_csv().encode())))
    assert main(["-", "--json", "--periods-per-year", "100", "--output", str(tmp_path)]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["volatility_now_annualised"] == pytest.approx(10 * answer["volatility_now"])
    assert list(answer["value_at_risk"]) == ["1", "5", "22"]
    assert answer["parameters"]["level"]["exact_mean"] > answer["parameters"]["level"]["mean"]
    table = pd.read_csv(tmp_path / "stdin-volatility.csv", index_col="date", parse_dates=True)
    expected = gg.smooth(az.from_netcdf(tmp_path / "stdin.nc"), paths=False)["volatility"]
    np.testing.assert_allclose(table["volatility"], expected, rtol=0.03)
    np.testing.assert_allclose(table["return"], mark, rtol=1e-5)


@pytest.fixture
def bars():
    return pd.concat({"SPX": sp500.load()[-400:], "NDQ": nasdaq.load()[-400:]}, names=["Ticker"])


@pytest.mark.thorough
def test_highs_and_lows_are_offered_and_used(run, tmp_path, bars):
    own = bars.loc["SPX"].assign(RV=gg.range_volatility(bars.loc["SPX"]))
    own[::-1].to_csv(tmp_path / "in.csv")
    assert "--range uses them" in run("in.csv", "--components", "2")[1]
    for flags in (["--range"], ["--realized", "rv"]):
        status, text = run("in.csv", "--overwrite", *flags)
        assert (status, "sigma_u" in text, "--range uses" in text) == (0, True, False)
        stored = xr.load_dataset(tmp_path / "in.nc", group="constant_data")
        np.testing.assert_allclose(stored["realized"], own["RV"][1:])


@pytest.mark.thorough
def test_weights_name_columns_or_symbols(run, tmp_path, bars):
    bars.to_csv(tmp_path / "long.csv")
    bars["Adj Close"].unstack(0).to_csv(tmp_path / "wide.csv")
    flags = ("--weights", "SPX=0.6,NDQ=0.4", "--draws", "300")
    texts = [run(name, *flags)[1] for name in ("long.csv", "wide.csv")]
    losses = [text[text.index("Losses of the portfolio") : text.index("Wrote")] for text in texts]
    assert losses[0] == losses[1]
    assert "copula_nu" in losses[0]


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"gedgamma {gg.__version__}\n"


def stored_measure(path):
    return xr.load_dataset(path, group="constant_data")["realized"]


@pytest.mark.thorough
@pytest.mark.parametrize("flags", [["--range"], ["--column", "a", "--bars", "b,c,d"]])
def test_bars_are_found_by_their_values_or_named(run, tmp_path, bars, flags):
    own = bars.loc["SPX"]
    own[["Close", "Open", "High", "Low", "Volume"]].set_axis(list("abcde"), axis=1)[::-1].to_csv(
        "in.csv"
    )
    assert run("in.csv", "--draws", "200", *flags)[0] == 0
    np.testing.assert_allclose(
        stored_measure(next(tmp_path.glob("*.nc"))), gg.range_volatility(own)[1:]
    )


@pytest.mark.thorough
def test_the_bar_is_that_of_the_chosen_column(run, bars):
    bid, ask = bars.loc["SPX"].iloc[:, :4], bars.loc["SPX"].iloc[:, :4] + 50
    ask.add_prefix("Ask").join(bid.add_prefix("Bid")).assign(
        rv=gg.range_volatility(bid) ** 2
    ).to_csv("in.csv")
    for flags in (["--range"], ["--realized-variance", "rv"]):
        assert (
            run("in.csv", "--column", "BidClose", "--overwrite", "--draws", "200", *flags)[0] == 0
        )
        np.testing.assert_allclose(stored_measure("in_BidClose.nc"), gg.range_volatility(bid)[1:])


@pytest.mark.thorough
def test_long_and_foreign_names(tmp_path, mark):
    path = tmp_path / f"{'long' * 15}.csv"
    pd.DataFrame({"종가": mark, "日元": -mark})[:200].to_csv(path)
    for column in ("종가", "日元"):
        with (
            redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="cp1252")),
            redirect_stderr(io.StringIO()) as said,
        ):
            assert main([str(path), "--column", column, "--output", str(tmp_path)]) == 0
        assert "Glyph" not in said.getvalue()
    assert len(list(tmp_path.glob("*.nc"))) == 2


def test_flags_may_be_shortened_as_before():
    arguments = parse(["--me", "zero", "--real=rv"])
    assert (arguments.mean, arguments.realized) == ("zero", "rv")


@pytest.mark.thorough
def test_the_preset_takes_the_range_with_the_night(run, bars):
    bars.loc["NDQ"].to_csv("in.csv")
    assert "--preset forecast" in run("in.csv", "--draws", "200")[1]
    status, text = run("in.csv", "--preset", "forecast", "--overwrite")
    assert (status, "premium" in text, "--preset" in text) == (0, True, False)
    expected = gg.range_volatility(bars.loc["NDQ"], overnight=True)
    np.testing.assert_allclose(stored_measure("in.nc"), expected[1:])
