"""`--help` groups the flags of each command by topic."""

import re

import pytest

from powerforms.cli.commands import COMMANDS
from powerforms.cli.main import main


def flags_by_topic(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    _, *parts = re.split(r"^(\w[\w ]*):$", capsys.readouterr().out, flags=re.MULTILINE)
    return {
        topic: re.findall(r"^  (-[\w-]+)", text, re.MULTILINE)
        for topic, text in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_has_a_topic(capsys, command):
    assert flags_by_topic(capsys, command)["options"] == ["-h", "-v"]


def test_flags_stand_under_their_topic(capsys):
    topics = flags_by_topic(capsys, "ots")
    assert topics["taps and shunts"] == ["--taps", "--shunts", "--tap-cost"]
    assert "--no-enforce-q-limits" in topics["contingencies"]
    assert "--taps" in flags_by_topic(capsys, "remedies")["corrective actions"]
