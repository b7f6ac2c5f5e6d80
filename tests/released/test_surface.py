"""A program written against a release keeps working. The pinned files are never regenerated."""

import dataclasses
import importlib
import inspect
import json
import os
import re
from pathlib import Path

import click
import numpy as np
import pytest

import mpgrecon
from mpgrecon.backend import CpuBackend
from mpgrecon.cli.main import cli
from tests.files import data_exchange
from tests.released import surface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
# A value that each option takes, if it has no choices and "3" will not do.
VALUES = {"shape": "2,3,4", "voxel": "2,3,4", "origin": "2,3,4", "max_memory": "3G"}
VALUES |= dict.fromkeys(("angles", "roi_center", "window", "z_range", "range"), "2,300")
VALUES["implants"] = "Ti,2,3,4"
# The one default that a release has changed. The options that go with ℓ1 still choose it.
NEW_DEFAULTS = {("prior", "l1"): "tv2"}


def each(part):
    return pytest.mark.parametrize(
        ("name", "pinned"),
        [
            pytest.param(name, pinned, id=f"{version}-{name}")
            for version, release in RELEASES.items()
            for name, pinned in release[part].items()
        ],
    )


def words_of(parameters):
    """Split at the spaces that are not within a default's quotes."""
    return re.findall(r"(?:'[^']*'|\S)+", parameters)


def broken_calls(pinned, function):
    """The ways of calling the pinned parameters that the function no longer takes alike."""
    signature, words = inspect.signature(function), words_of(pinned)
    formerly = getattr(function, "former_parameters", {})
    now = dict(word.partition("=")[::2] for word in words_of(surface.parameters(function)))
    old = {
        formerly.get(name, name): default for name, _, default in (w.partition("=") for w in words)
    }
    positional = [name for name in old if name[0] != "*"][
        : next((k for k, word in enumerate(words) if word[0] == "*"), len(words))
    ]
    if list(signature.parameters)[: len(positional)] != positional:
        yield "the order of the parameters"
    for name, default in old.items():
        if changed := NEW_DEFAULTS.get((name, default.strip("'"))):
            default = repr(changed)
        if name[0] != "*" and (name not in now or (default and now[name] != default)):
            yield name
    yield from (
        name for name, default in now.items() if name[0] != "*" and not default and name not in old
    )


@each("python")
def test_python_names_and_signatures(name, pinned):
    module = importlib.import_module(name)
    for path, parameters in pinned.items():
        owner, _, member = path.partition(".")
        value = getattr(module, owner)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
        if member in [field.name for field in fields]:
            continue
        value = getattr(value, member) if member else value
        if parameters is not None and not isinstance(value, property):  # one that passes it on
            function = value.__init__ if inspect.isclass(value) else value
            assert not list(broken_calls(parameters, function)), path


@pytest.mark.parametrize(
    "changed",
    [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, c=1: 0, lambda a, b: 0, lambda a, b=1, *, c: 0],
)
def test_a_changed_signature_is_noticed(changed):
    assert not list(broken_calls("a b=1", lambda a, b=1, c=2: 0))
    assert list(broken_calls("a b=1", changed))


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize(
    ("function", "kind"), [("reconstruct", "Settings"), ("read_scan", "ReadOptions")]
)
def test_keywords_that_were_passed_on(version, function, kind):
    (pinned,) = filter(None, (names.get(kind) for names in RELEASES[version]["python"].values()))
    keywords = words_of(pinned)[1:]
    signature = inspect.signature(getattr(mpgrecon, function))
    signature.bind(None, **{word.partition("=")[0]: None for word in keywords})


@each("options")
def test_flags_aliases_choices_and_defaults(name, pinned):
    current = surface.options()[name]
    for key, option in pinned.items():
        for part in ("flags", "choices"):
            assert set(option[part].split()) <= set(current[key][part].split()), key
        left_to_settings = (key, option["default"]) in NEW_DEFAULTS
        assert current[key]["default"] == (None if left_to_settings else option["default"]), key


@each("options")
def test_variables_and_config_keys_act_as_their_flags(name, pinned, tmp_path, monkeypatch):
    command = cli.commands.get(name, cli)
    for variable in [variable for variable in os.environ if variable.startswith("MPGRECON_")]:
        monkeypatch.delenv(variable)

    def parsed(*arguments, config=None, **variables):
        if config:
            (tmp_path / "site.toml").write_text(config)
            arguments = "--config", str(tmp_path / "site.toml")
        paths = ["a.h5"] * isinstance(command.params[0], click.Argument)
        with monkeypatch.context() as patch:
            for variable, value in variables.items():
                patch.setenv(variable.upper(), value)
            return command.make_context(name, [*paths, *arguments], click.Context(cli)).params

    by_key = {option.key: option for option in command.params if hasattr(option, "key")}
    for key, option in pinned.items():
        if not by_key[key].expose_value:
            assert key in ("config", "quiet", "verbose")
            continue
        choices = [choice for choice in option["choices"].split() if choice != option["default"]]
        value = "true" if by_key[key].is_flag else choices[0] if choices else VALUES.get(key, "3")
        flag = option["flags"].split()[0]
        if option["default"] is True:  # only its opposite changes anything
            flag, value = option["flags"].split()[-1], "false"
        expected = parsed(flag, *[value] * (not by_key[key].is_flag))
        assert expected != parsed(), key
        assert parsed(**{f"mpgrecon_{key}": value}) == expected, key
        assert parsed(**{f"mpgrecon_{name}_{key}": value}) == expected, key
        assert parsed(config=f'{key} = "{value}"') == expected, key
        assert parsed(config=f'[{name}]\n{key.replace("_", "-")} = "{value}"') == expected, key


def test_keys_of_json_and_tables(tmp_path):
    current = surface.output_keys(tmp_path)
    for release in RELEASES.values():
        for name, keys in release["outputs"].items():
            assert set(keys) <= set(current[name]), name
        columns = release["outputs"]["evaluate --format csv"]
        assert current["evaluate --format csv"][: len(columns)] == columns


def test_a_program_in_the_words_of_0_2_0(tmp_path):
    from mpgrecon.backend.team import Team
    from mpgrecon.io.calibrating import Calibrator
    from mpgrecon.io.discovery import discover, geometry_of
    from mpgrecon.io.raw import Frames, RawScan
    from mpgrecon.read_options import ReadOptions
    from mpgrecon.share import Share

    from mpgrecon.io import hdf5
    from mpgrecon.reconstruction import Moment, Observer, Reconstruction

    path, options, views = data_exchange(tmp_path / "scan.h5"), ReadOptions(), np.arange(60)
    scan = mpgrecon.read_scan(path)
    with hdf5.open_file(path) as file:
        found = discover(file, options)
        frames = Frames.of(file["exchange/data"], (0, 1, 2))
        own = RawScan("own", frames, found.flats, found.darks, {"theta": file["exchange/theta"]})
        for raw in (found, own):
            geometry = geometry_of(raw, views, options, path)
            calibration = Calibrator(raw, views, range(6), geometry, options, Team()).run()
            assert np.array_equal(calibration.blank, scan.I0[0])
            assert np.array_equal(geometry.path[1], scan.geometry.angles)

    class Counter(Observer):
        def iterated(self, method, moment):
            seen.append(isinstance(moment, Moment) and moment.rays.share.team.total(1))

    seen, settings = [], mpgrecon.Settings(iterations=2)
    share = Share(scan, scan.geometry, team=Team())
    run = Reconstruction(share=share, grid=None, settings=settings, backend=CpuBackend(1))
    run.observer = Counter()
    expected = mpgrecon.reconstruct(scan, iterations=2, device="cpu")
    assert np.array_equal(next(run.volumes()).data, expected.data)
    assert seen == [1, 1]
