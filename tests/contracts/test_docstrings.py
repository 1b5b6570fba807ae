"""Every public class and function documents its parameters and its result, and has an example."""

import doctest
import inspect
import re

import pytest

import powerforms as pf

# The public methods of these classes are held to the same standard, and all their examples are run.
WITH_METHODS = (pf.Problem, pf.Model)


def public_objects():
    found = {name: getattr(pf, name) for name in pf.__all__}
    for owner in WITH_METHODS:
        for name, member in vars(owner).items():
            if inspect.isfunction(member) and not name.startswith("_"):
                found[f"{owner.__name__}.{name}"] = member
    return found


PUBLIC = public_objects()


def sections(docstring):
    """Return the text of each section of a NumPy-style docstring, by its title."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described_names(section):
    """Return the names in the entries of a section, if an indented description follows them."""
    heads = re.findall(r"^([\w*\\, ]+?)(?: :.*)?\n +\S", section, re.MULTILINE)
    return {name.strip("*\\ ") for head in heads for name in head.split(",")}


def gaps_in_docstring(item):
    found = sections(item.__doc__)
    is_exception = inspect.isclass(item) and issubclass(item, Exception)
    signature = inspect.Signature() if is_exception else inspect.signature(item)
    parameters = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    listed = described_names(found.get("Parameters", "")) | described_names(found.get("Other Parameters", ""))
    attributes = described_names(found.get("Attributes", ""))  # a result's fields may stand there instead
    gaps = [f"the parameter {name} is not described" for name in sorted(parameters - listed - attributes)]
    gaps += [f"there is no parameter {name}" for name in sorted(listed - parameters)]
    if inspect.isfunction(item) and signature.return_annotation not in (None, "None") and "Returns" not in found:
        gaps.append("the result is not described")
    if ">>>" not in found.get("Examples", ""):
        gaps.append("there is no example")
    return gaps


def test_every_public_name_is_documented():
    gaps = {name: found for name, item in PUBLIC.items() if (found := gaps_in_docstring(item))}
    assert gaps == {}


def test_the_check_finds_each_kind_of_gap():
    def function(first, second) -> int:
        """Add.

        Parameters
        ----------
        first, third : int
            Two numbers.
        """

    assert gaps_in_docstring(function) == [
        "the parameter second is not described",
        "there is no parameter third",
        "the result is not described",
        "there is no example",
    ]


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in sorted(PUBLIC)
        if "." in name or (inspect.isclass(PUBLIC[name]) and issubclass(PUBLIC[name], WITH_METHODS))
    ],
)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"__name__": "example"}, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
