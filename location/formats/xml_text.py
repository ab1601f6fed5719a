"""Serialises XML whose text is untrusted, replacing the characters that XML 1.0 forbids."""

import re
from xml.etree import ElementTree

#: No XML parser accepts these, escaped or not.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_bytes(root: ElementTree.Element) -> bytes:
    text = _FORBIDDEN.sub("\ufffd", ElementTree.tostring(root, encoding="unicode"))
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + text.encode()
