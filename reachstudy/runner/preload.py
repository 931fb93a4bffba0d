"""Imported once for all local workers, before they are forked."""

import pandas  # noqa: F401 (Arrow imports it at its first array)

import reachstudy.runner.tasks  # noqa: F401
from reachstudy.compiler import load_compiler

load_compiler()
