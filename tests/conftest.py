import gc
import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "agg")


def pytest_collection_finish():
    """The imports leave a million objects, which the garbage collector would otherwise visit again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
