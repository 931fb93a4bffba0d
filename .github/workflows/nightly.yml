name: Nightly reproducibility check

on:
  schedule:
    - cron: "0 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: pip install .
      - run: reachstudy check tests/data/baseline --strict --history checks --junit checks/junit.xml
      - if: always()
        uses: actions/upload-artifact@v6
        with:
          name: checks-${{ matrix.python }}
          path: checks
