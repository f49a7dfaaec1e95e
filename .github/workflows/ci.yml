name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0  # pip installs from this checkout's git URL, which must not be shallow.
      - uses: actions/setup-python@v7
        with:
          python-version: |
            3.11
            3.13
      - run: .ci/run
