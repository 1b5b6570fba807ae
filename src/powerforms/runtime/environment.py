"""The environment variables of a worker. They count only if they are set before numpy and loky are imported."""

FOR_WORKERS = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"),
    # Workers hold compiled models on purpose, which loky would take for a leak and restart them over.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e12",
}
