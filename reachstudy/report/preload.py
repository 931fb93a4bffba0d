"""Imported once for all of a report's workers, before they are forked."""

import gc

import matplotlib.backends.backend_pdf
import matplotlib.backends.backend_svg  # noqa: F401
import scipy.spatial
import scipy.stats  # noqa: F401

import reachstudy.report.build  # noqa: F401
from reachstudy.compiler import load_compiler
from reachstudy.methods.guarded.sqp import stepping

load_compiler()
stepping.load()
# Figures are made of many small objects: collecting less often saves a tenth of the time.
gc.freeze()
gc.set_threshold(20_000)
