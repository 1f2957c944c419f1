name: tests

on:
  push:
  schedule:
    - cron: "17 4 * * 1" # Weekly, to meet each new JAX early.

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { stage: newest, python: "3.13" }
          - { stage: previous, python: "3.11" }
          - { stage: oldest, python: "3.11" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run ${{ matrix.stage }}
