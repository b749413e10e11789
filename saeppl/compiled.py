"""The one way in which loops are compiled."""

from numba import njit

# Reassociation lets sums vectorise; infinities and NaN keep their meaning.
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
