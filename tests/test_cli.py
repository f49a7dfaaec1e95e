import arviz as az
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main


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
    assert "The approximation" in text
    (stored,) = tmp_path.glob("*.nc")
    risk = gg.value_at_risk(az.from_netcdf(stored))
    assert f"value at risk {float(risk['value_at_risk']):.3g}%" in text
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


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
        (["--draws", "3"], "--draws"),
    ],
)
def test_mistakes_end_with_a_message(run, tmp_path, arguments, message):
    status, text = run(*arguments)
    assert status == 1
    assert message in text
    assert not list(tmp_path.iterdir())
