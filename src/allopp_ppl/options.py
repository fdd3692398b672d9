"""An option is declared once, in its parameter's annotation. Its flag, its help and its line in a docstring follow from that."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar

from allopp_ppl.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """Used as `Annotated[int, Option(...)]`."""

    help: str
    metavar: str | tuple[str, ...] | None = None
    group: str = "options"
    choices: tuple[str, ...] = ()
    within: tuple[float, float] | None = None  # the least and the greatest number
    flag: str | None = None  # where it is not the keyword with hyphens
    parse: Callable[[str], Any] | None = None  # where the annotation does not say how to read the flag's value
    repeated: bool = False  # the flag may be given several times


def check_number(name: str, value: object, low: float, high: float = math.inf, whole: bool = True) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise InputError(f"--{name.replace('_', '-')} is {value!r}. Give a {'whole ' * whole}number {span}.")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"--{name.replace('_', '-')} is {value!r}. Choose from {', '.join(choices)}.")


def options_of(function: Callable[..., Any]) -> Iterator[tuple[inspect.Parameter, Option]]:
    """Of a function or a dataclass."""
    for parameter in inspect.signature(function).parameters.values():
        for option in getattr(parameter.annotation, "__metadata__", ()):
            yield parameter, option


def taken_for(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove from `keywords` those that are the function's options, and return them."""
    return {each.name: keywords.pop(each.name) for each, _ in options_of(function) if each.name in keywords}


def types_in(annotation: Any) -> set[Any]:
    """All that an annotation names: `Sequence[int] | None` has `Sequence`, `int` and `NoneType`."""
    parts = [types_in(part) for part in getattr(annotation, "__args__", ())]
    return {getattr(annotation, "__origin__", annotation)}.union(*parts)


def check_options(values: object) -> None:
    """Hold a dataclass's fields to their options' choices and bounds."""
    for parameter, option in options_of(type(values)):
        value = getattr(values, parameter.name)
        if value is None and parameter.default is None:
            continue
        if option.choices:
            check_choice(parameter.name, value, option.choices)
        if option.within:
            check_number(parameter.name, value, *option.within, whole=float not in types_in(parameter.annotation))


def described(*sources: Callable[..., Any]) -> Callable[[Function], Function]:
    """List a function's options in its docstring. If it hands its `**keywords` on to `sources`, it shows theirs as its own."""

    def describe(function: Function) -> Function:
        if sources:
            own = inspect.signature(function)
            named = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
            taken = [each.replace(kind=each.KEYWORD_ONLY) for source in sources for each, _ in options_of(source)]
            function.__signature__ = own.replace(parameters=named + taken)  # type: ignore[attr-defined]
        lines = [
            f"    {parameter.name}: {option.help}" + f" ({' or '.join(option.choices)})" * bool(option.choices)
            for parameter, option in options_of(function)
        ]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Args:", *lines])
        return function

    return describe
