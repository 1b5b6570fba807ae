"""The command: python tests/sweep --help"""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    sys.path[0] = str(Path(__file__).parents[1])

    from sweep.runner import main

    sys.exit(main())
