"""Start the command: parse, keep standard output clean, and turn errors into exit statuses."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from typing import TextIO

from powerforms.cli.arguments import parser
from powerforms.clock import Clock, interrupted, interruptible
from powerforms.errors import InputError, import_extra, printable


def run() -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the cores go to the workers
        os.environ.setdefault(name, "1")
    sys.exit(main())


def main(argv: Sequence[str] | None = None) -> int:
    clock = Clock()
    try:
        arguments = parser().parse_args(argv)
        with _own_output() as output, contextlib.ExitStack() as stack:
            with interruptible():  # Ctrl-C in the midst of an import would end in a traceback, or be swallowed
                from powerforms.parallel import Pool

                arguments.executor = None
                if not getattr(arguments, "scheduler", None) and _needs_workers(arguments):
                    stack.enter_context(Pool(workers=arguments.workers)).warm_up()
                from powerforms.cli import commands, outputs

                outputs.check_destinations(arguments)
                if interrupted.is_set():
                    raise KeyboardInterrupt
            if getattr(arguments, "scheduler", None):
                arguments.executor = stack.enter_context(_connect(arguments.scheduler))
            return commands.COMMANDS[arguments.command](arguments, output, clock)
    except InputError as error:
        print(f"powerforms: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("powerforms: interrupted before there was a result", file=sys.stderr)
        return 1
    except BrokenPipeError:
        return 0


def _needs_workers(arguments: argparse.Namespace) -> bool:
    return arguments.command not in ("check", "contingencies") and getattr(arguments, "formulation", None) is None


def _connect(address: str) -> contextlib.AbstractContextManager:
    client = import_extra("distributed", "dask").Client
    try:
        return client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None


@contextlib.contextmanager
def _own_output() -> Iterator[TextIO]:
    """Standard output for the result alone. Whatever a solver or a user's module prints goes to standard error."""
    if id(sys.stdout) != id(sys.__stdout__):  # a caller captures it, so there is no descriptor to guard
        yield sys.stdout
        return
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace") as output:
        os.dup2(2, 1)  # for good: a C library may flush its buffer as late as at exit
        yield output
