"""Settings that must be made before NumPy is imported.

The tests run in parallel processes on small matrices, where BLAS threads only wait for one another.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(_name, "1")
