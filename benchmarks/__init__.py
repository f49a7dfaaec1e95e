"""Speed, memory and forecast quality. Run ``python -m benchmarks --help`` from the checkout."""
