"""The taxa that the DELETE commands of MrBayes and PAUP* take out of a NEXUS matrix."""

import re

from allopp_ppl.data.formats.charsets import ITEM
from allopp_ppl.data.formats.text import name_key, unquote


def _listed(text: str, names: list[str], sets: dict[str, str]) -> set[str]:
    """By name, by number, by range, or by a TAXSET. A set that names itself adds nothing by that."""
    by_key = {name_key(name).casefold(): name for name in names}
    found: set[str] = set()
    waiting = [text]
    unread = dict(sets)
    while waiting:
        for first, last, step, word in ITEM.findall(waiting.pop()):
            key = name_key(unquote(word)).casefold()
            if first:
                end = len(names) if last == "." else int(last or first)
                found.update(names[max(int(first) - 1, 0) : end : int(step or 1) or 1])
            elif key in by_key:
                found.add(by_key[key])
            elif key == "all":
                found.update(names)
            elif key in unread:
                waiting.append(unread.pop(key))
    return found


def deleted_taxa(names: list[str], commands: list[tuple[str, str]], sets: dict[str, str]) -> set[str]:
    """After these commands, each a name and its text, in their order."""
    deleted: set[str] = set()
    for command, text in commands:
        taxa, _, options = text.partition("/")
        listed = _listed(taxa, names, sets)
        if re.search(r"(?i)\bonly\b", options):
            deleted = set() if command == "delete" else set(names)
        deleted = deleted | listed if command == "delete" else deleted - listed
    return deleted
