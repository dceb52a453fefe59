"""What a table holds, whatever its format."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

Row: TypeAlias = Sequence[str]


class Span(NamedTuple):
    """A header over `size` columns from `start` on."""

    text: str
    start: int
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size


@dataclass(frozen=True)
class Contents:
    """Rows of fields. Rules divide the header and the blocks."""

    header: Sequence[Row]
    blocks: Sequence[Sequence[Row]]
    caption: str | None = None
    label: str | None = None
    notes: Sequence[str] = ()

    @property
    def columns(self) -> int:
        return len(self.header[0])

    @property
    def body(self) -> list[Row]:
        return [row for block in self.blocks for row in block]

    def spans(self) -> list[list[Span]]:
        """The header with equal neighbours merged, but never across the edge of a span above."""
        edges, merged = {0, 1}, []
        for row in self.header:
            starts = [
                at for at, text in enumerate(row) if at in edges or not text or text != row[at - 1]
            ]
            spans = [Span(row[a], a, b - a) for a, b in itertools.pairwise([*starts, len(row)])]
            edges |= {edge for span in spans if span.size > 1 for edge in (span.start, span.stop)}
            merged.append(spans)
        return merged
