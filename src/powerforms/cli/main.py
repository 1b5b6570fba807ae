"""Start the command: parse, keep standard output clean, and turn errors into exit statuses."""

import argparse
import contextlib
import gc
import importlib
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

from powerforms.cli.arguments import parser
from powerforms.errors import InputError, NoEffectWarning, import_extra, printable
from powerforms.runtime.clock import Clock, interrupted, interruptible
from powerforms.runtime.environment import FOR_WORKERS


def run() -> None:
    """Run the command as its own process, and exit with its status."""
    for name, value in FOR_WORKERS.items():  # one thread for each process, as the workers use the cores
        os.environ.setdefault(name, value)
    sys.exit(main(own_process=True))


def main(argv: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status.

    `own_process` says that nothing else runs in this process, so that the command may fork and tune the collector.
    """
    clock = Clock()
    try:
        arguments = parser().parse_args(argv)
        arguments.typed = shlex.join(["powerforms", *(sys.argv[1:] if argv is None else argv)])
        with _own_output() as output, contextlib.ExitStack() as stack:
            arguments.warned = stack.enter_context(_warnings_once())
            if arguments.log:
                stack.enter_context(_logging(clock))
            with interruptible():  # Ctrl-C in the midst of an import would end in a traceback, or be swallowed
                _prepare(arguments, stack, own_process)
                from powerforms.cli import commands, ignored, outputs

                outputs.check_destinations(arguments)
                ignored.warn_of_flags(arguments)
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


def _prepare(arguments: argparse.Namespace, stack: contextlib.ExitStack, own_process: bool) -> None:
    """Import the library and start the workers. If they can be forked, import first, so that they need not."""
    if own_process:
        gc.disable()  # imported objects live until the end, so collecting them only wastes time
    from powerforms.runtime.parallel import Pool, can_fork

    arguments.executor = None
    fork = own_process and can_fork()
    if fork:
        importlib.import_module("powerforms.cli.commands")
        gc.freeze()
    if own_process:
        gc.enable()
    if not getattr(arguments, "scheduler", None) and _needs_workers(arguments):
        stack.enter_context(Pool(workers=arguments.workers)).warm_up(fork and can_fork())


def _needs_workers(arguments: argparse.Namespace) -> bool:
    return (
        arguments.command not in ("check", "contingencies", "remedies")
        and getattr(arguments, "formulation", None) is None
    )


def _connect(address: str) -> contextlib.AbstractContextManager:
    client = import_extra("distributed", "dask").Client
    try:
        return client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def _erase_progress_line() -> str:
    """Return the control sequence that erases the progress line, which only a terminal has."""
    return "\r\x1b[K" if sys.stderr.isatty() else ""


@contextlib.contextmanager
def _logging(clock: Clock) -> Iterator[None]:
    """Print the library's log on standard error, each line with the seconds since the start."""

    class Lines(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return f"{_erase_progress_line()}{clock.elapsed:5.1f} s  {printable(record.getMessage())}"

    logger = logging.getLogger("powerforms")
    handler = logging.StreamHandler()
    level, propagate = logger.level, logger.propagate
    handler.setFormatter(Lines())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextlib.contextmanager
def _warnings_once() -> Iterator[set[str]]:
    """Print each warning once on standard error, without its place in the code. Yield the texts printed so far."""
    shown = set[str]()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"{_erase_progress_line()}powerforms: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", NoEffectWarning)
        warnings.showwarning = show
        yield shown


@contextlib.contextmanager
def _own_output() -> Iterator[TextIO]:
    """Yield standard output for the result alone, and send what a solver or a user's module prints to stderr."""
    if id(sys.stdout) != id(sys.__stdout__):  # a caller captures it, so there is no descriptor to guard
        yield sys.stdout
        return
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace") as output:
        os.dup2(2, 1)  # never undone, because a C library may flush its buffer as late as at exit
        yield output
