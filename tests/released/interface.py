"""The names, parameters and flags that programs rely on, as plain data."""

import dataclasses
import inspect

import typer

from cbm_cli.main import app


def exported(value):
    """What a program may rely on in one name of an `__all__`."""
    if inspect.isclass(value):
        return {
            "parameters": [] if issubclass(value, BaseException) else parameters(value),
            "bases": _bases(value),
            "fields": _fields(value),
            "members": _members(value),
        }
    if inspect.isfunction(value):
        return {"parameters": parameters(value)}
    if isinstance(value, tuple | dict):
        return {"items": list(value)}
    return {}


def parameters(function):
    """Each as "KIND name" or "KIND name=default"."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "format_version"  # its default rises with the format
    ]


def commands():
    """Each command's arguments, in order, and its options by flag."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {"arguments": [], "options": {}}
        for p in command.params:
            usage = "flag" if getattr(p, "is_flag", False) else "value"
            usage += "..." * (p.multiple or p.nargs != 1)
            usage += " required" if p.required else f" = {p.default}"
            if p.param_type_name == "argument":
                found[name]["arguments"].append(usage)
            else:
                found[name]["options"] |= dict.fromkeys(p.opts + p.secondary_opts, usage)
    return found


def _is_ours(cls):
    return cls.__module__.startswith("cbm_")


def _bases(cls):
    """What catches an error, or else the first class of another library."""
    if issubclass(cls, BaseException):
        return [base.__name__ for base in cls.__mro__[1:]]
    return [base.__name__ for base in cls.__mro__ if not _is_ours(base)][:1]


def _fields(cls):
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        names = getattr(cls, "_fields", None) or getattr(cls, "model_fields", ())
    return [name for name in names if not name.startswith("_")]


def _members(cls):
    """Public methods with their parameters. A property or a constant has None."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    members = {}
    for name in sorted(names - {*_fields(cls), "model_config"}):
        if not name.startswith("_") or name == "__call__":
            member = getattr(cls, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            members[name] = parameters(member) if is_method else None
    return members
