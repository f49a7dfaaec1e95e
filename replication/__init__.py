"""The paper's results through the public API. Run ``python -m replication`` from the checkout."""
