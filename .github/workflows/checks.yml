name: Lint, types and tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    container:
      image: python:3.11-bookworm  # Debian's Chromium, and root for Slurm
      options: --privileged --init  # some tests make network and mount namespaces
    steps:
      - uses: actions/checkout@v5
      - run: .ci/run
