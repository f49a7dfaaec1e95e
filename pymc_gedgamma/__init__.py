"""Bayesian stochastic volatility for PyMC, with the volatility integrated out."""

import lazy_loader

# Names load on first use, so that the command and worker processes need not wait for PyMC.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("pymc-gedgamma")
    return _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
