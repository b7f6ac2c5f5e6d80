import re

import click
import pytest

from mpgrecon.cli.commands import cli
from mpgrecon.cli.help import FIRST_HEADING
from tests.support import call, shell


@pytest.mark.parametrize("name", cli.commands)
def test_every_option_has_a_heading_and_a_sentence(name, tmp_path):
    command = cli.commands[name]
    for option in (each for each in command.params if isinstance(each, click.Option)):
        assert re.fullmatch(r"[A-Z]\S*( \S+){2,}\.", option.help or ""), option.name
    assert max(map(len, command.sections(click.Context(command)).values())) <= 10
    headings = re.findall(r"^(\w.*):$", call(f"{name} --help", tmp_path).stdout, re.MULTILINE)
    assert headings[0] in ("Common options", "Figures", FIRST_HEADING)
    assert headings[-2:] == ["Configuration and logging", "Examples"]


def test_a_dozen_options_of_recon_fit_a_terminal(tmp_path):
    screen = call("recon --help", tmp_path).stdout.splitlines()[:23]
    flags = {flag for option in cli.commands["recon"].params for flag in option.opts}
    assert len({line.split()[0] for line in screen if line} & flags) == 12
    assert max(map(len, screen)) <= 80


def test_the_examples_run(tmp_path):
    lines = {name: [line for _, line in each.examples] for name, each in cli.commands.items()}
    shell("\n".join(line for some in lines.values() for line in some), tmp_path)
