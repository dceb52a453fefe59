"""A finished table, and the formats in which it is written."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from didmatch._errors import DidmatchError
from didmatch._report.formats import excel, latex, markup, text, word
from didmatch._report.formats.contents import Contents, Row
from didmatch._saving import replacing

Destination: TypeAlias = str | os.PathLike[str] | None


class Table:
    """What `etable` returns. It prints as text, and shows as HTML in a notebook.

    Each `to_...` method writes one format. A file that is there already is replaced only once
    the new one is complete.
    """

    def __init__(
        self,
        header: Sequence[Row],
        blocks: Sequence[Sequence[Row]],
        caption: str | None = None,
        label: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._contents = Contents(header, blocks, caption, label, notes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._contents == other._contents

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_text(self, path: Destination = None) -> str:
        """Aligned plain text.

        Parameters
        ----------
        path
            A file to write it to as well, in UTF-8.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> print(dm.etable(result, effects=False, statistics="nobs", stars=False).to_text())
                            y
                          (1)
        ---------------------
        treat          1.486
                      (0.167)
        ---------------------
        Observations    2,400
        ---------------------
        Standard errors in parentheses.
        """
        return _write(text.table(self._contents), path)

    def to_latex(self, path: Destination = None) -> str:
        r"""LaTeX that needs only `\usepackage{booktabs}`. With a caption or a label it floats.

        In a wide table long text wraps, and the type shrinks until the table fits the line.

        Parameters
        ----------
        path
            A file to write it to as well, in UTF-8.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> print(*dm.etable(result, caption="Effects").to_latex().splitlines()[:3])
        \begin{table}[htbp] \centering \caption{Effects}
        """
        return _write(latex.table(self._contents), path)

    def to_html(self, path: Destination = None) -> str:
        """An HTML table with no style sheet or script of its own to load.

        Parameters
        ----------
        path
            A file to write it to as well, in UTF-8.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> "<caption>R&amp;D</caption>" in dm.etable(result, caption="R&D").to_html()
        True
        """
        return _write(markup.html_table(self._contents), path)

    def to_markdown(self, path: Destination = None) -> str:
        """A pipe table. Markdown has no spans, so each column repeats the headers over it.

        Parameters
        ----------
        path
            A file to write it to as well, in UTF-8.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> dm.etable({"Plain": result}).to_markdown().splitlines()[0]
        '|  | Plain y (1) |'
        """
        return _write(markup.markdown_table(self._contents), path)

    def to_word(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document that holds the table, ready to edit. It needs the `office` extra.

        The type shrinks until the table fits the page; a very wide table turns the page sideways.

        Parameters
        ----------
        path
            The file to write, ending in .docx.

        Examples
        --------
        >>> import os, tempfile
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dm.etable(result, caption="Effects").to_word(f"{folder}/effects.docx")
        ...     os.listdir(folder)
        ['effects.docx']
        """
        with replacing(path) as draft:
            _check_ending(draft, ".docx")
            word.write(self._contents, draft)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an Excel workbook that holds the table. It needs the `office` extra.

        Estimates, errors and statistics are stored as unrounded numbers, in formats that show
        the table's digits, stars and parentheses. Text is stored as text, never as a formula.

        Parameters
        ----------
        path
            The file to write, ending in .xlsx.

        Examples
        --------
        >>> import os, tempfile
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dm.etable(result, caption="Effects").to_excel(f"{folder}/effects.xlsx")
        ...     os.listdir(folder)
        ['effects.xlsx']
        """
        with replacing(path) as draft:
            _check_ending(draft, ".xlsx")
            excel.write(self._contents, draft)


def _check_ending(path: Path, ending: str) -> None:
    """Word and Excel go by a file's ending, and refuse one that belies its contents."""
    if path.suffix.lower() != ending:
        raise DidmatchError(f"{path.name!r} would not open: name it {path.stem + ending!r}.")


def _write(written: str, path: Destination) -> str:
    if path is not None:
        with replacing(path) as draft:
            draft.write_text(written + "\n", encoding="utf-8")
    return written
