"""Every error says what is wrong and what to do, and keeps the two apart."""

import ast
import pickle

import pytest

from mpgrecon import MpgreconError, errors, read_scan
from mpgrecon.finding import two_digits
from tests.support import ROOT

KINDS = {
    name
    for name, kind in vars(errors).items()
    if isinstance(kind, type) and issubclass(kind, MpgreconError)
}


def without_remedy(source):
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in KINDS
        and len(node.args) < 2
        and not any(isinstance(each, ast.Starred) for each in node.args)
    ]


def test_every_error_of_the_package_has_a_remedy():
    assert without_remedy('raise InputError("wrong; mend it")') == [1]
    found = {path: without_remedy(path.read_text()) for path in ROOT.glob("mpgrecon/**/*.py")}
    assert {path: lines for path, lines in found.items() if lines} == {}


def test_a_semicolon_in_a_name_stays_in_the_cause_and_reaches_other_ranks(tmp_path):
    with pytest.raises(MpgreconError) as caught:
        read_scan(tmp_path / "a; b.h5")
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.cause, error.remedy) == (
            f"{tmp_path}/a; b.h5 does not exist",
            "check the path",
        )
        assert str(error) == f"{error.cause}; check the path"


def test_a_programs_own_error_may_be_one_text():
    error = errors.InputError("wrong; mend it")
    assert (str(error), error.args, error.remedy) == ("wrong; mend it", ("wrong; mend it",), "")


def test_sizes_in_messages_have_two_digits_and_no_exponent():
    assert list(map(two_digits, (173.2, 99.7, 9.94, 0.0312))) == ["170", "100", "9.9", "0.031"]
