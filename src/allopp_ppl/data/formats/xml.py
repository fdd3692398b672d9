"""XML, parsed without entities and without ever opening another file."""

import io
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from allopp_ppl.data import limits
from allopp_ppl.errors import InputError

ELEMENTS = 2_000_000


def parse_xml(text: str, source: str) -> Element:
    """The root element, with namespaces stripped from the tags."""
    depth = count = 0
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "start":
                count += 1
                element.tag = element.tag.rpartition("}")[2]
                limits.check_nesting(source, depth)
                limits.enforce(source, "XML elements", count, ELEMENTS, "Save the alignments as FASTA.")
    except InputError:
        raise
    except DefusedXmlException:
        raise InputError(f"{source}: it declares XML entities, which are never resolved. Remove the DOCTYPE.") from None
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"{source}: broken XML ({error}). Copy or export the file again.") from None
    return element
