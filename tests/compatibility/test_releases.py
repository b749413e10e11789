"""A program written against any release keeps working: every name, argument and flag is still there."""

import json
from pathlib import Path

import pytest

from tests.compatibility import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that suited the old arguments could fail or change under the new ones."""
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(new)}
    for at, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and (now[name][0] != at or now[name][1] not in (kind, POSITIONAL[1])):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    known = [name for name, _, _ in old]
    yield from (
        f"{name} is new and required"
        for name, kind, default in new
        if name not in known and default is None and not kind.startswith("VAR_")
    )


def test_each_kind_of_break_is_noticed():
    old = [
        ["a", POSITIONAL[1], None],
        ["b", POSITIONAL[1], "1"],
        ["c", "KEYWORD_ONLY", "2"],
        ["d", "KEYWORD_ONLY", "3"],
    ]
    new = [
        ["a", POSITIONAL[1], None],
        ["e", POSITIONAL[1], None],
        ["b", POSITIONAL[1], "1"],
        ["c", "KEYWORD_ONLY", "0"],
    ]
    assert list(breaks(old, new)) == ["b has moved", "c has another default", "d is gone", "e is new and required"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_is_kept(release):
    released, current = RELEASES[release]["python"], surface.python_names()
    assert len(released) > 100 and [name for name in released if name not in current] == []
    assert [(name, why) for name, old in released.items() if old for why in breaks(old, current[name])] == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_is_kept(release):
    released, current = RELEASES[release]["flags"], surface.flags()
    assert len(released) > 50 and [flag for flag in released if flag not in current] == []
    for flag, (was_required, was_switch, old_default) in released.items():
        is_required, is_switch, default = current[flag]
        assert is_switch == was_switch and (was_required or (not is_required and default == old_default)), flag
    commands = {flag.split()[0] for flag in released}
    required = [flag for flag, (is_required, _, _) in current.items() if is_required and flag.split()[0] in commands]
    assert [flag for flag in required if flag not in released] == []
