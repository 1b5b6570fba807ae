"""The typed dictionaries list exactly the options that exist. `tests/typing` has the calls that mypy checks."""

from importlib.resources import files

import attrs

import powerforms as pf
from powerforms.formats.pandapower import keywords
from powerforms.formats.pandapower import options as pandapower_options
from powerforms.problems import options


def options_of(*problems):
    return {name for problem in problems for name in attrs.fields_dict(problem)} - {"network", "formulation"}


def test_each_option_of_a_problem_has_a_type():
    assert options.OPFOptions.__optional_keys__ == options_of(pf.OPF)
    assert options.OTSOptions.__optional_keys__ == options_of(pf.OTS)
    assert options.BuiltInOptions.__optional_keys__ == options_of(pf.OTS, pf.CAP, pf.TNEP)


def test_each_keyword_of_pandapower_has_a_type():
    assert keywords.ModelKeywords.__optional_keys__ == {*pandapower_options.MODEL, *pandapower_options._ONLY}


def test_the_package_tells_type_checkers_that_it_has_types():
    assert (files("powerforms") / "py.typed").is_file()
