"""What Word and Excel files have in common."""

import re

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]+")


def storable(text: str) -> str:
    """Control characters, which these files cannot hold, become spaces."""
    return _NOT_IN_XML.sub(" ", text)
