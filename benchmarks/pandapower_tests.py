"""Run pandapower's own OPF tests with our calls in place of `runopp` and `rundcopp`.

    python benchmarks/pandapower_tests.py FOLDER [PYTEST OPTIONS]

FOLDER is `pandapower/test/opf` of a pandapower source tree. Its wheels leave the tests out. Those that need Julia, or
that solve nothing, are not run.
"""

import functools
import shutil
import sys
import tempfile
from pathlib import Path

import pandapower
import pandapower.run
import pytest

import powerforms as pf

OTHERS = ("pandamodels", "TNEP", "check_opf_data")


def main() -> int:
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    for module in (pandapower, pandapower.run):
        module.runopp = functools.partial(pf.runopp, raise_on_failure=True)
        module.rundcopp = functools.partial(pf.rundcopp, raise_on_failure=True)
    helpers = Path(sys.argv[1]).parent
    with tempfile.TemporaryDirectory() as scratch:  # away from the tree, whose own pandapower would be imported
        folder = shutil.copytree(
            helpers, Path(scratch) / "test", ignore=shutil.ignore_patterns("__init__.py", "conftest.py")
        )
        pandapower.__path__.append(scratch)
        files = [
            path for path in sorted((folder / "opf").glob("test_*.py")) if not any(word in path.name for word in OTHERS)
        ]
        return pytest.main(
            [
                "-q",
                "-p",
                "no:cacheprovider",
                "-W",
                "ignore",
                "-k",
                "not _pm_pd2ppc",
                "--rootdir",
                scratch,
                *map(str, files),
                *sys.argv[2:],
            ]
        )


if __name__ == "__main__":
    sys.exit(main())
