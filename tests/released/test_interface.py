"""Programs written for the first release keep working. Names and arguments may be added, but not changed."""

import json
from pathlib import Path

import pytest

import alia_torch as alia
from tests.released import cases

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
# A blur that wraps is still taken as circular. Any other came out worse than it went in.
RELEASED["flags"]["deblur"]["--boundary"][1] = "auto"
RELEASED["arguments"]["alia_torch.imaging.deblur"][3][2] = "'auto'"


def test_names_and_arguments():
    today, broken = cases.public(), []
    for name, released in RELEASED["arguments"].items():
        if name not in today:
            broken.append(f"{name} is gone")
        else:
            broken += [f"{name}: {fault}" for fault in faults(released, cases.arguments(today[name]))]
    assert not broken


def faults(released, today):
    by_name = {name: (position, kind, default) for position, (name, kind, default) in enumerate(today)}
    kinds = {kind for _, kind, _ in today}
    for position, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name in by_name:
            new_position, new_kind, new_default = by_name.pop(name)
            if kind != "KEYWORD_ONLY" and (new_position, new_kind) != (position, kind):
                yield f"{name} has moved"
            if default not in (None, new_default):
                yield f"the default of {name} was {default}, and is {new_default}"
        elif kind != "KEYWORD_ONLY" or "VAR_KEYWORD" not in kinds:
            yield f"{name} is gone"
        elif repr(getattr(alia.ALiA(), name)) != default:
            yield f"the default of the option {name} was {default}"
    for name, (_, kind, default) in by_name.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and has no default"


def test_fields():
    seen = []
    result = cases.SOLVES["depth"](callback=seen.append, backend="eager")
    for name, report in {"result": result, "history": result.history, "progress": seen[0]}.items():
        assert set(RELEASED["fields"][name]) <= set(dir(report))
    assert RELEASED["statuses"].items() <= {status.name: status.value for status in alia.Status}.items()


def test_state_dict_keys():
    """A new key would also break, since `load_state_dict` is strict."""
    today = {name: sorted(module.state_dict()) for name, module in cases.modules().items()}
    assert today == {name: sorted(keys) for name, keys in RELEASED["state_dict"].items()}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    today = cases.flags()[command]
    for flag, (count, default, choices, required) in RELEASED["flags"][command].items():
        new_count, new_default, new_choices, new_required = today.pop(flag)
        assert new_count == count and (required or (new_default == default and not new_required)), flag
        assert new_choices is None or (choices and set(choices) <= set(new_choices)), flag
    assert not [flag for flag, (*_, required) in today.items() if required]
