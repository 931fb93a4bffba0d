"""Parquet's BYTE_STREAM_SPLIT, several times as fast as NumPy transposes bytes."""

import numpy as np
from numba import njit


def split_after(head: bytes, floats: np.ndarray) -> np.ndarray:
    """`head`, then every float's first byte, then every float's second, and so on."""
    page = np.empty(len(head) + floats.nbytes, np.uint8)
    page[: len(head)] = np.frombuffer(head, np.uint8)
    plain = floats.ravel().view(np.uint8)
    plain.flags.writeable = False  # as Arrow's may be; a second kind would be compiled for again
    _split(plain, page[len(head) :].reshape(8, -1))
    return page


@njit(nogil=True, cache=True)
def _split(plain: np.ndarray, streams: np.ndarray) -> None:
    for i in range(len(plain) // 8):
        for byte in range(8):
            streams[byte, i] = plain[8 * i + byte]
