"""Imported once for all of a report's workers, before they are forked."""

import matplotlib.backends.backend_pdf
import matplotlib.backends.backend_svg  # noqa: F401
import scipy.spatial
import scipy.stats  # noqa: F401

import reachstudy.report.build  # noqa: F401
from reachstudy.compiler import load_compiler
from reachstudy.methods.guarded import peak

load_compiler()
peak.load()
