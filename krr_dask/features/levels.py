"""What becomes of a column of texts: a feature for each, one code, or nothing."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable

from krr_dask.data.names import label_key
from krr_dask.features.kinds.numbers import IDENTIFIER_ROWS
from krr_dask.features.level_values import digest

MAX_LEVELS = 2**20  # of a coded category
UNIQUE_SHARE = 0.98  # of the rows. With more different texts, a new row's will all but never recur.
SENTENCE_SHARE = 0.5  # the same for sentences
SENTENCE_WORDS = 6  # on average, from which texts are sentences
# A coded level keeps its text if it has this share of the rows, within these bounds.
NAMED_SHARE = 0.05
MIN_NAMED_ROWS = 20
MAX_NAMED_ROWS = 500


def merge_spellings(counts: Counter[str]) -> Counter[str]:
    """With each category under its most frequent spelling."""
    spellings = defaultdict(list)
    for label in sorted(counts):
        spellings[label_key(label)].append(label)
    if len(spellings) == len(counts):
        return counts
    return Counter(
        {
            max(same, key=counts.__getitem__): sum(map(counts.__getitem__, same))
            for same in spellings.values()
        }
    )


def fewest_rows(counts: Counter[str], max_kept: int) -> int:
    """The rows that a category needs, if at most `max_kept` are to be kept."""
    return 1 if len(counts) <= max_kept else counts.most_common(max_kept + 1)[-1][1] + 1


def hide_rare_labels(labels: Iterable[str], counts: Counter[str]) -> tuple[str, ...]:
    """With digests in place of those that may be one person's, as an email address always is."""
    needed = min(max(NAMED_SHARE * counts.total(), MIN_NAMED_ROWS), MAX_NAMED_ROWS)
    return tuple(
        label if counts[label] >= needed and "@" not in label else digest(label) for label in labels
    )


def why_no_category(counts: Counter[str]) -> str | None:
    """If the texts are ids or free text, a phrase that says so."""
    share = len(counts) / max(counts.total(), 1)
    if len(counts) < IDENTIFIER_ROWS or share <= SENTENCE_SHARE:
        return None
    if sum(text.count(" ") + 1 for text in counts) >= SENTENCE_WORDS * len(counts):
        return "holds free text"
    return "differs in nearly every row, like an id" if share > UNIQUE_SHARE else None
