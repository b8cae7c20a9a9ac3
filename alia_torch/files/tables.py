"""Delimited text, as spreadsheets, scripts and people write it. What is ambiguous is refused, by its line."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MOST_TITLE_LINES = 20

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+|/0*[1-9]\d*)?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_UNIT = re.compile(r"-?|%|\(.*\)|[nuμ]m|units?|a\.?u\.?")
# A spreadsheet's error, such as #N/A, is a cell and not a comment.
_COMMENT = re.compile(
    r"""^\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|```).*|\s(#(?!N/A|[A-Z/0]+[!?])|//|%\s*[^\W\d]).*"""
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "[": " ", "]": " "} | dict.fromkeys("\ufeff\u200b\x1a")
)


@dataclass(frozen=True)
class Table:
    """`values` (rows, columns), and the names that a header gives its columns or a first column its rows."""

    values: np.ndarray
    columns: list[str] | None = None
    rows: list[str] | None = None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse(data: bytes, gaps: bool = False) -> Table:
    """With `gaps`, a cell that says that its value is missing, such as NaN or #N/A, is NaN."""
    text = unicodedata.normalize("NFKC", decode(data)).translate(_TYPOGRAPHY)
    lines = {number: _COMMENT.sub("", line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)}
    lines = {number: line for number, line in lines.items() if line.strip(' \t,;|"')}
    delimiter = _delimiter(list(lines.values()))
    rows = [_Row(number, _cells(line, delimiter)) for number, line in lines.items()]
    header, body = _split_header(rows)
    if len(rows) - len(body) > MOST_TITLE_LINES:
        raise ValueError(f"its numbers start only on line {body[0].line}; put # in front of the lines above")
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {body[0].line} has {width}"
            )
    # R leaves out the name of the column of row names.
    if header is not None and len(header) == width - 1 and _is_label_column(body, 0, ["", *header]):
        header = ["", *header]
    if header is not None and len(header) != width:
        if delimiter != " " and len(header) == width + 1 > 2 and all(header):
            raise ValueError(f"line {body[0].line} has no value under {header[-1]!r}; fill it in")
        header = None  # a title
    used = [index for index in range(width) if any(row.cells[index] for row in body)]
    # Only a header makes it plain that words after the numbers are remarks.
    wordy = [index for index in (used if header else used[:1]) if _is_label_column(body, index, header)]
    labels = None
    if 0 < len(wordy) < len(used):
        labels = [row.cells[wordy[0]] for row in body]
        used = [index for index in used if index not in wordy]
    body = [_Row(row.line, [row.cells[index] for index in used]) for row in body]
    _refuse_bad_cells(body, gaps)
    _refuse_unclear_marks(body, delimiter)
    if header is None:
        _refuse_unclear_layout(body, delimiter, lines)
    values = np.array([[_number(cell) for cell in row.cells] for row in body])
    return Table(values, header and [header[index] for index in used], labels)


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding).rstrip("\0")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        text = data.decode("cp1252", errors="replace")
    if re.search(r"[\0-\x08]", text):
        raise ValueError(
            "it is neither text nor PNG, JPEG, TIFF, PGM, PFM, NIfTI, MRC, DICOM, HDF5, .npy, .npz or .mat, "
            "and has no ENVI header beside it"
        )
    return text


def _delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most clean rows, then the most numbers; " " is any white space."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [[cell for cell in _cells(line, delimiter) if cell] for line in lines[-50:]]
        return sum(map(_is_clean, rows)), sum(bool(_NUMBER.fullmatch(cell)) for row in rows for cell in row)

    return max(",;\t| ", key=merit)


def _is_clean(cells: list[str]) -> bool:
    """Whether the cells are numbers, perhaps after a name."""
    cells = [cell for cell in cells if not _MISSING.fullmatch(cell)]
    named = len(cells) > 1 and re.fullmatch(r"[^\W\d][^;\t|]*", cells[0])
    return bool(cells) and all(map(_NUMBER.fullmatch, cells[1:] if named else cells))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.rstrip("; \t").split())
    line = line.strip(" ") if delimiter == ";" else line.strip(" ").removesuffix(";")
    cells = [
        cell.strip().strip("'")
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_header(rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """The line above the numbers, and the lines from there on. A damaged first row is not a header."""
    width = len(rows[-1].cells) if rows else 0
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in filled)
        if row.cells[:1] == [""] and _counts(row.cells[1:]) and rows[-1].cells[0]:
            continue  # pandas numbers the columns, and leaves the corner empty
        starts = filled and re.fullmatch(r"[+-]?[.,]?\d[\d.,]*\w?|[+-]?\d*[.,]\d+\S*", filled[0])
        if 2 * numbers > len(filled) or (len(row.cells) == width and (starts or (numbers and width < 3))):
            above = [line.cells for line in rows[:index]]
            if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1])):
                above.pop()
            return above[-1] if above else None, rows[index:]
    for row in rows:
        if any(_NUMBER.fullmatch(cell) for cell in row.cells):
            _refuse_bad_cells([row])
    raise ValueError("it is not an image, and holds no row of numbers")


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _is_label_column(body: list[_Row], column: int, header: list[str] | None) -> bool:
    cells = [row.cells[column] for row in body]
    if header is not None and header[column].lower() in ("", "index", "row") and _counts(cells):
        return True
    return all(re.match(r"[^\W\d]", cell) and not _MISSING.fullmatch(cell) for cell in cells)


def _refuse_bad_cells(body: list[_Row], gaps: bool = False) -> None:
    for row in body:
        for cell in row.cells:
            if not cell:
                raise ValueError(f"line {row.line} has an empty cell; fill it in")
            if not _NUMBER.fullmatch(cell) and not (gaps and _MISSING.fullmatch(cell)):
                raise ValueError(
                    f"line {row.line} has {cell[:40]!r}, which is not a plain finite number; "
                    "correct it, or put # in front of the line"
                )


def _refuse_unclear_marks(body: list[_Row], delimiter: str) -> None:
    """A point or a comma may group thousands."""
    points, commas = (
        [(row.line, cell) for row in body for cell in row.cells if mark in cell] for mark in ".,"
    )
    if points and commas:
        raise ValueError(
            f"line {points[0][0]} has {points[0][1]} and line {commas[0][0]} has {commas[0][1]}; "
            "use one decimal mark, and no thousands separator"
        )
    # Semicolons go with decimal commas, and every other delimiter with points.
    foreign = points if delimiter == ";" else commas
    if foreign and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in foreign):
        line, cell = foreign[0]
        raise ValueError(
            f"line {line} has {cell}, whose mark may be decimal or group thousands; "
            f"write {cell}0 or {re.sub('[.,]', '', cell)}"
        )


def _refuse_unclear_layout(body: list[_Row], delimiter: str, lines: dict[int, str]) -> None:
    first, text = body[0], "\n".join(lines[row.line].strip() for row in body)
    if delimiter == "," and re.fullmatch(r"(-?\d+,\d+(e-?\d+)?\n?)+", text, re.IGNORECASE):
        whole, fraction = zip(*(row.cells for row in body), strict=True)
        if not any(map(int, whole)) or any(re.match(r"0\d", cell) for cell in fraction):
            raise ValueError(
                f"line {first.line} has {','.join(first.cells)}, which may be two numbers or one with a "
                "decimal comma; use decimal points, or a space after each comma"
            )
    fractions = any(not cell.lstrip("+-").isdigit() for row in body for cell in row.cells)
    above_a_square = len(body) == len(first.cells) + 1
    if (fractions or above_a_square) and len(first.cells) > 2 and _counts(first.cells):
        raise ValueError(
            f"line {first.line} counts {', '.join(first.cells[:3])}, and may be a header; "
            f"if so put # in front of it, and if not write {first.cells[0]}.0"
        )


def _number(cell: str) -> float:
    if _MISSING.fullmatch(cell):
        return np.nan
    numerator, _, denominator = cell.lower().replace(",", ".").replace("d", "e").partition("/")
    return float(numerator) / float(denominator or 1)
