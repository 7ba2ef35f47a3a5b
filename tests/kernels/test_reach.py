"""Which edits change a kernel's digest."""

import importlib
import pkgutil
import types

import pytest

import madam
from madam.kernels import reach
from madam.kernels.reach import Indescribable, reach_of

SOURCE = '''
import numpy as np
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load4 as load

FACTOR, TABLE, PAIR, UNUSED = 2, np.array([1.0, 2.0]), (1, (2, 3)), 7

def make(offset):
    @inline
    def helper(x, power=2):
        return x**power + offset
    return helper

helper = make(5)

@kernel
def scale(x):
    """A docstring."""
    inner = [each * 11 for each in x]
    return FACTOR * helper(x[0]) + TABLE[0] + PAIR[0] + other.LIMIT + np.sin(inner[0]), load(x, 0)
'''


def digest_of(source, limit=1):
    other = types.ModuleType("other")
    other.LIMIT = limit
    scope = {"__name__": "example", "other": other}
    exec(source, scope)
    return reach_of(scope["scale"])


@pytest.mark.parametrize(
    "old, new",
    [
        ("= 2, np", "= 3, np"),
        ("= 2, np", "= 2.0, np"),
        ("2.0])", "2.5])"),
        ("(2, 3)", "(2, 4)"),
        ("make(5)", "make(6)"),
        ("power=2", "power=3"),
        ("+ offset", "- offset"),
        ("* 11", "* 12"),
        ("np.sin", "np.cos"),
        ("load4 as", "load8 as"),
        ("inline, kernel", "inline, summing_kernel as kernel"),
    ],
)
def test_an_edit_within_reach_changes_it(old, new):
    assert digest_of(SOURCE.replace(old, new)) != digest_of(SOURCE)


def test_so_do_another_modules_constant_and_the_vector_operations(monkeypatch):
    before = digest_of(SOURCE)
    assert digest_of(SOURCE, limit=2) != before
    monkeypatch.setattr(reach, "_of_vector_operations", lambda: "edited")
    assert digest_of(SOURCE) != before


@pytest.mark.parametrize("old, new", [("\nFACTOR", "\n# moved\n\nFACTOR"), ("A docstring", "Words"), (", 7", ", 8")])
def test_other_edits_leave_it(old, new):
    assert old in SOURCE
    assert digest_of(SOURCE.replace(old, new)) == digest_of(SOURCE)


def test_what_cannot_be_described_is_an_error():
    with pytest.raises(Indescribable):
        digest_of(SOURCE, limit=object())


def test_every_kernel_of_the_package_has_a_digest_of_its_own():
    names = [each.name for each in pkgutil.walk_packages(madam.__path__, "madam.") if "__main__" not in each.name]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = {each for each in values if hasattr(each, "py_func")}
    assert len({reach_of(each) for each in kernels}) == len(kernels) > 50
