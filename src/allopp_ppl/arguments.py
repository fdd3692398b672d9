"""Flags from the options of the Python functions. A flag that is not given is left out, so its default is the function's."""

import argparse
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from allopp_ppl.errors import InputError
from allopp_ppl.options import Option, options_of, types_in


def _parser_of_values(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def _form(parameter: inspect.Parameter, option: Option) -> dict[str, Any]:
    """How argparse is to read a flag: a switch, one value, several values, or a value each time that it is given."""
    types = types_in(parameter.annotation)
    if isinstance(parameter.default, bool):
        return {"action": "store_false" if parameter.default else "store_true"}
    kind = next(each for each in (str, float, int) if each in types or not types & {float, int})
    form = {"type": _parser_of_values(option.parse) if option.parse else kind, "metavar": option.metavar}
    form |= {"choices": option.choices} if option.choices else {}
    if option.repeated:
        return form | {"action": "append"}
    if isinstance(option.metavar, tuple):
        return form | {"nargs": len(option.metavar)}
    return form | ({"nargs": "+"} if types & {Sequence, tuple} else {})


def _help(parameter: inspect.Parameter, option: Option) -> str:
    default = parameter.default
    if option.repeated:
        return f"{option.help}; may be repeated"
    if isinstance(default, bool) or default in (None, (), parameter.empty):
        return option.help
    return f"{option.help} (default: {' '.join(map(str, default)) if isinstance(default, tuple) else default})"


def add_flags(
    parser: argparse.ArgumentParser,
    function: Callable[..., Any],
    group: str | None = None,
    required: Collection[str] = (),
) -> None:
    """For all of a function's options, or those of one `group`."""
    groups: dict[str, Any] = {"options": parser}
    for parameter, option in options_of(function):
        if group in (None, option.group):
            if option.group not in groups:
                groups[option.group] = parser.add_argument_group(option.group)
            groups[option.group].add_argument(
                option.flag or "--" + parameter.name.replace("_", "-"),
                dest=parameter.name,
                required=parameter.name in required,
                help=_help(parameter, option),
                **_form(parameter, option),
            )
