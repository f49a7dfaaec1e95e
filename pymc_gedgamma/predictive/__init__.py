"""The distribution of future returns, and a position's gains under it."""
