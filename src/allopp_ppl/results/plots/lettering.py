"""Users' names as a figure can show them: not too long, and in a font that has their letters."""

from collections.abc import Sequence
from functools import cache

from matplotlib import font_manager
from matplotlib.axis import Axis

LONGEST = 44  # characters


@cache
def _family_with(letter: str) -> str | None:
    """The default font's, or that of any other on this machine."""
    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if default.get_char_index(ord(letter)):
        return default.family_name
    others = (entry for entry in font_manager.fontManager.ttflist if "Last Resort" not in entry.name)
    return next(
        (entry.name for entry in others if font_manager.get_font(entry.fname).get_char_index(ord(letter))), None
    )


def legible(name: str, longest: int = LONGEST) -> str:
    """Names mostly differ at their ends, so the middle gives way. A letter that no font has is shown by its code point."""
    name = "".join(letter if _family_with(letter) else f"U+{ord(letter):04X} " for letter in name).strip()
    return name if len(name) <= longest else name[: longest // 2 - 1] + "…" + name[-longest // 2 :]


def name_ticks(axis: Axis, places: Sequence[float], names: list[str], longest: int = LONGEST, **style: object) -> None:
    shown = [legible(name, longest) for name in names]
    families = dict.fromkeys(filter(None, map(_family_with, "a" + "".join(shown))))
    axis.set_ticks(places, shown, parse_math=False, fontfamily=list(families), **style)  # type: ignore[arg-type]
