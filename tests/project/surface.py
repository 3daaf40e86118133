"""The public surface, one promise a line.

At each release, add its promises to the record: `python tests/project/surface.py > tests/project/surface.txt`.
"""

import dataclasses
import inspect

import typer.main

import torchcal
from torchcal.cli.app import app
from torchcal.study import Settings

ATTRIBUTES = {"Study": ("inputs", "parameters", "outputs", "settings", "warnings")}
BUILT_ONLY_BY_TORCHCAL = ("Result",)
ENTRIES = {
    "RunsEntry": "runs",
    "SuccessEntry": "runs.success",
    "FieldEntry": "field",
    "InputEntry": "inputs.x",
    "LostEntry": "runs.lost",
    "ParameterEntry": "parameters.t",
    "JointEntry": "joint_priors",
    "SimulatorSettings": "simulator",
    "CampaignSettings": "campaign",
    "OutputEntry": "outputs.y",
}


def _function(name, function):
    """How each argument may be passed, and whether it may be left out."""
    arguments = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    for position, argument in enumerate(arguments):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{name}({'*' if argument.kind is argument.VAR_POSITIONAL else '**'})"
            continue
        if argument.kind is not argument.KEYWORD_ONLY:
            yield f"{name}({argument.name}) at {position}"
        if argument.kind is not argument.POSITIONAL_ONLY:
            yield f"{name}({argument.name}) by name"
        if argument.default is argument.empty:
            yield f"{name} requires {argument.name}"


def _class(name, cls):
    yield from (f"{name} is a {base.__name__}" for base in cls.__mro__[1:] if issubclass(base, BaseException))
    if issubclass(cls, BaseException):
        return
    yield from (f"{name} requires {method}" for method in getattr(cls, "__abstractmethods__", ()))
    if name not in BUILT_ONLY_BY_TORCHCAL and cls.__init__ is not object.__init__:
        yield from _function(name, cls.__init__)
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field}" for field in ATTRIBUTES.get(name, cls.__dataclass_fields__))
    for member, value in inspect.getmembers(cls):
        if member == "__call__" and inspect.isfunction(value):
            yield from _object(f"{name}.{member}", value)
        elif not member.startswith("_") and not (inspect.getdoc(value) or "").startswith("Internal."):
            yield from _object(f"{name}.{member}", value)


def _object(name, value):
    yield name
    if inspect.ismodule(value):
        own = [key for key, item in vars(value).items() if getattr(item, "__module__", None) == value.__name__]
        for member in getattr(value, "__all__", [key for key in own if not key.startswith("_")]):
            yield from _object(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield f"{name}()"
        yield from _function(name, value)
    elif inspect.isclass(value) and value.__module__.startswith("torchcal"):
        yield from _class(name, value)
    elif name.count(".") and not callable(value):
        yield f"{name} is a value"


def _command(name, command):
    yield name
    positional = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in positional:
            words = [f"argument {positional.index(parameter)}"]
        else:
            kind = "flag" if parameter.is_flag else "value"
            words = [f"{flag} {kind}" for flag in (*parameter.opts, *parameter.secondary_opts)]
        yield from (f"{name} {word}" for word in words)
        if parameter.multiple or parameter.nargs < 0:
            yield f"{name} {words[0]} repeats"
        if parameter.required:
            yield f"{name} requires {words[0]}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", inner)


def _models(base):
    for model in base.__subclasses__():
        yield model
        yield from _models(model)


def _keys():
    """Each key is named by its place in the tiny study."""
    sections = {name: type(field.default) for name, field in Settings.model_fields.items()}
    sections |= {ENTRIES[model.__name__]: model for model in _models(Settings.__base__) if model.__name__ in ENTRIES}
    for section, model in sections.items():
        yield from (f"key {section}.{key}" for key in model.model_fields)


def surface():
    lines = [line for name in dir(torchcal) for line in _object(name, getattr(torchcal, name))]
    return {*lines, *_command("$ torchcal", typer.main.get_command(app)), *_keys()}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
