"""Independent streams of random numbers from one seed."""

import hashlib
from typing import Any

import numpy as np


def as_seed_sequence(random_seed: Any) -> np.random.SeedSequence:
    """Turn a seed, a generator or None into the root of independent streams."""
    try:
        return np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be None, an integer from 0 or a Generator, not {random_seed!r}."
        ) from None


def stream(seed_sequence: np.random.SeedSequence, *key: int) -> np.random.Generator:
    """Return the stream of one piece of work, whatever thread or order it runs in."""
    return np.random.default_rng(np.random.SeedSequence(seed_sequence.entropy, spawn_key=key))


def series_seed(
    seed_sequence: np.random.SeedSequence, name: Any, *key: int
) -> np.random.SeedSequence:
    """Return a seed that depends on a series' name, and not on its neighbours."""
    digest = hashlib.sha256(str(name).encode()).digest()
    entropy = np.random.SeedSequence(
        seed_sequence.entropy, spawn_key=(*digest[:8], *key)
    ).generate_state(4)
    return np.random.SeedSequence(entropy)
