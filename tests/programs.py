"""Run a user's program in this process, and find the code and the commands of the manual."""

import ast
import builtins
import functools
import math
import re
import shlex
import textwrap
from pathlib import Path
from types import SimpleNamespace

import powerforms as pf
from powerforms.runtime import clock, work

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED = ROOT / "tests" / "released"
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.S | re.M)
FILE_NAME = re.compile(r"[\w/-]+\.[a-z]\w*")


def confine(monkeypatch, folder, most_seconds=math.inf):
    """Give a program an empty folder, and cap its time limits, which count work in a test, at `most_seconds`."""
    start = clock.Clock.__init__

    def capped(self, limit=None):
        start(self, limit)
        if math.isfinite(self.limit):
            self.limit = min(self.limit, most_seconds)

    monkeypatch.chdir(folder)
    monkeypatch.setattr("sys.argv", ["program.py"])
    monkeypatch.setattr(clock.Clock, "__init__", capped)


def end_at_cost(monkeypatch, target):
    """Let the limit of each `pf.certify` run out once it has a bound, and a plan that costs at most `target`."""
    certify = pf.certify

    def certify_until_target(*arguments, **options):
        use_up_the_limit = functools.cache(lambda: work.charge(3600))

        def progress(seconds, cost, bound):
            if cost is not None and cost <= target and bound is not None:
                use_up_the_limit()

        return certify(*arguments, **{"progress": progress} | options)

    monkeypatch.setattr(pf, "certify", certify_until_target)


def run(code, name="program"):
    """The program's globals, with `printed`: the arguments of each of its calls of `print`."""
    printed = []

    def record(*values, **options):
        printed.append(values)
        builtins.print(*values, **options)

    names = {"__name__": "__main__", "print": record}
    exec(compile(code, str(name), "exec"), names)
    return SimpleNamespace(**names | {"printed": printed})


def statements(code):
    """Without comments, layout or the module's docstring."""
    module = ast.parse(code)
    return [ast.unparse(node) for node in module.body[ast.get_docstring(module) is not None :]]


def text_of(path):
    return path.read_text(encoding="utf-8")


_RELEASED_CODE = ["\n".join(["", *statements(text_of(path)), ""]) for path in RELEASED.rglob("*.py")]


def is_released(code):
    """Whether a released program has these very statements in a row, so that test_released.py runs them."""
    lines = "\n".join(["", *statements(code), ""])
    return any(lines in program for program in _RELEASED_CODE)


def snippets(text):
    return [textwrap.dedent(code) for language, code in FENCED.findall(text) if language in ("python", "py")]


def still_to_run(blocks):
    """The blocks of a page that no released program covers, and the earlier blocks that they build on."""
    names = [_names(block) for block in blocks]
    chosen, changed = set(), set()
    for at, (reads, writes) in enumerate(names):
        if reads & changed or not is_released(blocks[at]):
            chosen.add(at)
            changed |= writes
    needed = set()
    for at, (reads, writes) in reversed(list(enumerate(names))):
        if at in chosen or writes & needed:
            chosen.add(at)
            needed |= reads
    code = [block if at in chosen else _imports(block) for at, block in enumerate(blocks)]
    return "\n".join(code) if chosen else ""


def _imports(block):
    return "\n".join(line for line in statements(block) if line.startswith(("import ", "from ")))


def _names(block):
    """What a block takes from earlier ones, and what it leaves to later ones. A file that it names counts as both."""
    reads, writes = set(), set()
    for statement in ast.parse(block).body:
        nodes = list(ast.walk(statement))
        files = {node.value for node in nodes if isinstance(node, ast.Constant) and is_file_name(node.value)}
        used = [node for node in nodes if isinstance(node, ast.Name)]
        reads |= ({node.id for node in used if isinstance(node.ctx, ast.Load)} | files) - writes
        if isinstance(statement, ast.ClassDef | ast.FunctionDef):
            writes.add(statement.name)
        else:
            writes |= {node.id for node in used if isinstance(node.ctx, ast.Store)} | files
    return reads, writes


def is_file_name(word):
    return isinstance(word, str) and bool(FILE_NAME.fullmatch(word))


def commands(text):
    """The words after `powerforms` of each command, in a block or in a line of text, in the order of the page.

    A synopsis gives a command for each of `opf|ots`, with all that is in brackets but words such as `[options]`.
    """
    lines = []
    for found in re.finditer(rf"{FENCED.pattern}|`([^`]+)`", text, FENCED.flags):
        language, block, inline = found.groups()
        if inline:
            lines.append(" ".join(inline.split()))
        elif language not in ("python", "py"):
            lines += block.replace("\\\n", " ").splitlines()
    for line in lines:
        for command in re.findall(r"(?:^\s*|\$ |&& |python3? -m )powerforms +(.+?)(?= +(?:&&?|\||\d?>|#)|$)", line):
            name, *words = shlex.split(re.sub(r"\[[a-z][a-z ]*\]|[][]|\.\.\.|…", "", command))
            yield from ([choice, *words] for choice in name.split("|"))
