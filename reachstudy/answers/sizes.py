"""Each variable's size: its value; or, if that is as good as 0, how far it must go to matter as
much as some function's other terms."""

from typing import NamedTuple

import numpy as np

from reachstudy.answers.arrays import finite, quantile
from reachstudy.answers.subject import Slopes, Solved, Subject
from reachstudy.answers.zeros import NOISES, zeros

STIFF = 2.0**8  # times a typical term: a larger one, such as a penalty's, sets no size
_PASSES = 3  # in which variables at 0 take sizes from their neighbours
_SHORT, _FELT = 2.0**-12, 2.0**-4  # of a size, and of a function's terms
_MOST_CUTS = 6


class Sizes(NamedTuple):
    sizes: np.ndarray
    is_zero: np.ndarray
    is_guessed: np.ndarray  # as it matters to no function


def variable_sizes(subject: Subject, at: Solved, slopes: Slopes) -> Sizes:
    is_zero, x, values, changes = zeros(subject, at.x, at.values, slopes.noise)
    gradients = slopes.gradients
    if (x != at.x).any():  # the slope of x² at 1e-16 would make x seem to matter from 1e16 on
        gradients = finite(subject.slopes(x, np.zeros(values[:, 1:].shape)).gradients)
    x, gradients, curvatures = abs(subject.from_nearby(x)), abs(gradients), abs(slopes.curvatures)
    half, double = np.where(is_zero[:, None], np.nan, changes)
    least, most = np.minimum(half, np.nan_to_num(double, nan=np.inf)), np.fmax(half, double)
    constants = np.maximum(values[:, 1:] - (gradients[:, 1:] * x[:, None]).sum(axis=2), 0)
    sizes = np.where(is_zero, 0, x)
    for _ in range(_PASSES):
        each = gradients * sizes[:, None]
        each[:, 0] += curvatures * sizes * sizes
        # The values may belie a term: a quartic at rest has no slope, and a kink's is from beside.
        each = np.select([each < _SHORT * least, _SHORT * each > most], [least, most], each)
        terms = each.sum(axis=2)
        terms[:, 1:] += constants
        each *= each > subject.accuracy * terms[..., None]
        terms = np.minimum(terms, STIFF * quantile(each, 1 / 2))
        reaches = terms[..., None] / gradients
        reaches[:, 0] = np.fmin(reaches[:, 0], np.sqrt(terms[:, :1] / curvatures))
        reaches = finite(np.where(reaches > 0, reaches, np.inf).min(axis=1))
        reaches = _borne_out(subject, at, reaches * (sizes == 0), terms, slopes.noise)
        sizes = np.where(reaches > 0, np.maximum(reaches, x), sizes)
    solvers, starts = np.maximum(subject.guesses, x) * (sizes == 0)
    is_void = ~_is_felt(subject, at, solvers / 2 * (solvers < starts), NOISES * slopes.noise)
    return Sizes(sizes + np.maximum(solvers, starts * is_void), is_zero, sizes == 0)


def _is_felt(subject: Subject, at: Solved, lengths: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each variable's move, or as much of it as its box has room for: by some function."""
    if not lengths.any():
        return lengths > 0
    changes = subject.along_the_axes(at, np.minimum(lengths, (subject.upper - subject.lower) / 2))
    return np.asarray((abs(changes) > levels[:, None]).any(axis=(0, 3)))


def _borne_out(
    subject: Subject, at: Solved, reaches: np.ndarray, terms: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """By the functions' values, since a slope may be all error. A reach is 0 if none of them feels
    it. It is cut while they feel a small part of it, save at a jump, where they always would."""
    widths, least = subject.upper - subject.lower, NOISES * noise
    reaches = cut = reaches * (_is_felt(subject, at, reaches / 2, least) | (widths == 0))
    levels, is_long = np.where(terms > 0, _FELT * terms + least, np.inf), reaches > 0
    for _ in range(_MOST_CUTS):
        is_long = _is_felt(subject, at, _SHORT * cut * is_long, levels)
        cut = np.where(is_long, np.minimum(_SHORT * cut, widths / 2), cut)
    return np.where(is_long, reaches, cut)
