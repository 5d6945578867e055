name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tox:
    name: ${{ matrix.environment }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", environment: test }
          - { python: "3.13", environment: test }
          - { python: "3.11", environment: oldestdeps }
          - { python: "3.11", environment: "lint,mypy,docs" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the version comes from the tags
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: sudo apt-get update && sudo apt-get install -y fitsverify
      - run: python -m pip install tox
      - run: tox -e ${{ matrix.environment }}
