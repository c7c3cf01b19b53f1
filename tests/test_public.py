"""The two promises: public names and flags stay, and saved results keep opening."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
import typer.main

import sakino
from fixtures.make import figures
from sakino._cli import app

HERE = Path(__file__).parent
SAVED = sorted((HERE / "fixtures").glob("format-*/*.npz"))


def call(name, function):
    """Arguments that may be given by position come with it, and each other by itself."""
    parameters = [
        parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"
    ]
    yield f"{name}({', '.join(p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD)})"
    yield from (f"{name}({p.name}=)" for p in parameters if p.kind is p.KEYWORD_ONLY)


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    yield from [name] if fields or issubclass(kind, Exception) else call(name, kind)
    for member in {*fields, *dir(kind)} - set(dir(Exception)):
        value = getattr(kind, member, None)
        if not member.startswith("_"):
            yield from call(f"{name}.{member}", value) if inspect.isfunction(value) else [f"{name}.{member}"]


def flags(name, command):
    yield from (f"{name} {flag}" for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-")
    for verb, inner in getattr(command, "commands", {}).items():
        yield from [f"{name} {verb}", *flags(f"{name} {verb}", inner)]


def public_names():
    names = list(flags("sakino", typer.main.get_command(app)))
    for module in (sakino, sakino.study):
        for short in set(module.__all__) - {"study"}:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            assert value.__doc__, name
            names += members(name, value) if inspect.isclass(value) else call(name, value)
    return sorted(names)


def test_the_public_names_are_those_promised():
    assert public_names() == (HERE / "public_names.txt").read_text().splitlines()


def holds(now, then):
    """Whether a summary has all that an earlier one had."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_result_opens_whole(path):
    result = sakino.open_result(path)
    assert holds(figures(result), recorded(path))
    assert result._heading() in repr(result) and all(section.heading for section in result._sections())


def recorded(path):
    return json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))


def test_every_kind_of_result_has_a_fixture():
    exported = [getattr(module, name) for module in (sakino, sakino.study) for name in module.__all__]
    assert {kind.__name__ for kind in exported if hasattr(kind, "save")} == {recorded(path)["kind"] for path in SAVED}
