"""Finding a CSV file's delimiter and header, or naming the columns of a file that has none."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, pairwise, takewhile, zip_longest

from krr_dask.data.names import name_key
from krr_dask.features.missing import is_placeholder
from krr_dask.tables.read.csv_records import Record, Splitter

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 100
# A lone word above a column of numbers may as well be a faulty value.
MIN_UNITS = 2

# A number, amount, limit, date or time. A unit such as 1/s or m2 has other letters.
_MEASUREMENT = re.compile(r"\W*(\d[\d\WeETZ]*|[iI]nf)")


def find_header(
    head: str, delimiters: str, expected: Collection[str]
) -> tuple[Splitter, Record] | None:
    """The first line with the most expected names, and among those the widest."""
    keys = set(map(name_key, expected))
    best = None
    best_score = (0, 0)
    for splitter in map(Splitter, delimiters):
        for record in islice(splitter.records(head, 1), MAX_TITLE_LINES + 1):
            names = list(map(name_key, record.fields or []))
            width = max((place for place, name in enumerate(names, 1) if name), default=0)
            matches = len(keys.intersection(filter(None, names)))
            words = sum(any(map(str.isalpha, name)) for name in names)
            score = (matches, width if matches else words + bool(width))
            if matches == len(keys) > 2:
                return splitter, record
            if score > best_score:
                best = (splitter, record)
                best_score = score
    if keys and not best_score[0] and len(delimiters) > 1:
        # R separates with spaces. So does any title, which is why they are tried last.
        first = next(Splitter(" ").records(head, 1), None)
        if first and keys.intersection(map(name_key, first.fields or [])):
            return Splitter(" "), first
    return best


def find_width(head: str, delimiters: str) -> tuple[Splitter, int]:
    """The delimiter of text without a header, and the usual number of fields."""
    best = (0.0, Splitter(delimiters[0]), 1)
    # Commas come late because they may be decimal marks, and spaces because text has them.
    if len(delimiters) > 1:
        delimiters += " "
    for delimiter in sorted(delimiters, key=", ".find):
        splitter = Splitter(delimiter)
        rows = [row.fields or [] for row in islice(splitter.records(head, 1), 200) if row.fields]
        widths = Counter(len(row) for row in rows if "".join(row).strip())
        for width, count in widths.most_common(1):
            if width > 1 and (share := count / widths.total()) > best[0] + 0.1:
                best = (share, splitter, width)
    return best[1:]


def count_unit_rows(rows: Sequence[list[str]]) -> int:
    """How many of the first rows have only words, such as units, above the columns of numbers."""
    leading = list(takewhile(lambda row: not any(map(_MEASUREMENT.fullmatch, row)), rows))
    if not leading:
        return 0
    columns = zip_longest(*rows[len(leading) :], fillvalue="")
    measured = {place for place, column in enumerate(columns) if _holds_measurements(column)}
    count = 0
    for row in leading:
        if not any(_is_filled(field) for place, field in enumerate(row) if place in measured):
            break
        count += 1
    return count if len(measured) >= MIN_UNITS else 0


def _is_filled(field: str) -> bool:
    return bool(field.strip()) and not is_placeholder(field.strip())


def _holds_measurements(column: Sequence[str]) -> bool:
    filled = list(filter(_is_filled, column))
    return bool(filled) and all(map(_MEASUREMENT.fullmatch, filled))


def has_row_labels(rows: Sequence[list[str]], named: int, is_quoted: bool) -> bool:
    """Whether each row starts with a label that the header has no field for, as R writes it."""
    if not rows or sum(len(row) == named + 1 for row in rows) < 0.95 * len(rows):
        return False
    labels = [row[0].strip() for row in rows if len(row) == named + 1]
    if not any(row[-1].strip() for row in rows) or len(set(labels) - {""}) < len(labels):
        return False
    if is_quoted or not any(label.lstrip("-").isdecimal() for label in labels):
        return True
    # Bare numbers may as well be the first halves of numbers with a decimal comma.
    numbers = [int(label) for label in labels if label.isdecimal()]
    return len(numbers) == len(labels) > 1 and all(a + 1 == b for a, b in pairwise(numbers))
