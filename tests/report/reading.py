"""Reading a table back from its HTML."""

import xml.etree.ElementTree as ET
from dataclasses import replace

import numpy as np


def _rows(table, section, minus="-"):
    page = ET.fromstring(table.to_html().replace("<br>", "<br/>").replace("&minus;", minus))
    return page.findall(f"{section}/tr")


def headers(table):
    """The text of each header and the columns that it spans, without the stub."""
    return [
        [("".join(field.itertext()), int(field.get("colspan", 1))) for field in row[1:]]
        for row in _rows(table, "thead")
    ]


def body(table, minus="-"):
    return [["".join(field.itertext()) for field in row] for row in _rows(table, "tbody", minus)]


def fields(table):
    """The rows that have a name, by that name."""
    return {name: rest for name, *rest in body(table) if name}


def with_partial(result, mask):
    return replace(result, _rows=replace(result._rows, partial=np.array(mask)))
