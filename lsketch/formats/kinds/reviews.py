"""Term-document matrices of grouped reviews in JSON lines or CSV: the paper's Yelp dataset."""

import csv
import json
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.failures import Note, check_occupied, check_shape, quoted, require_positive
from lsketch.formats.folders import existing_path
from lsketch.formats.kinds.base import Reader
from lsketch.formats.text import Lines, find_encoding, is_filler, read_lines

_FIELDS = "Name the fields with data.group_field and data.text_field."
Records = Iterator[tuple[int, Any, Any]]  # a line's number, a group and a text


@dataclass(eq=False, kw_only=True)
class ReviewReader(Reader):
    """Reviews in a JSON lines or CSV file. Each group becomes a sparse tf-idf matrix of terms × documents.

    The vocabulary and its idf weights come from the training groups alone, and are stored with the sketch.

    Args:
        terms: Rows: this many of the most frequent words, English stop words aside; fewer if there are fewer.
        documents: Columns: a group's first this many reviews. A smaller group is padded with zero columns.
        groups: Keep this many groups, those with the most reviews. Null keeps all.
        min_reviews: Skip groups with fewer reviews than this.
        group_field: The JSON field or CSV column that names a review's group.
        text_field: The JSON field or CSV column with a review's text.
        encoding: The file's text encoding, such as cp1252. Null detects it.
        quoted: Whether double quotes enclose the cells of a CSV file. False takes them for text. Null detects it.
    """

    kind: ClassVar[str] = "reviews"
    suffixes: ClassVar[frozenset[str]] = frozenset({".csv", ".json", ".jsonl", ".ndjson", ".tsv"})
    selects_all: ClassVar[dict[str, Any]] = {"groups": None, "min_reviews": 1}

    terms: int = 7000
    documents: int = 800
    groups: int | None = 325
    min_reviews: int = 1
    group_field: str = "business_id"
    text_field: str = "text"
    encoding: str | None = None
    quoted: bool | None = None

    def read(self) -> Collection:
        from sklearn.feature_extraction.text import TfidfTransformer  # takes a second, and no other kind needs it
        from sklearn.preprocessing import normalize

        require_positive(terms=self.terms, documents=self.documents, groups=self.groups, min_reviews=self.min_reviews)
        check_shape("data.terms with data.documents", (self.terms, self.documents), 0)
        if self.path is None or (path := existing_path(self.path)).is_dir():
            raise InputError(
                "Give --data.path a JSON lines or CSV file of reviews. None come with lsketch: the paper's is "
                "yelp_academic_dataset_review.json, from https://www.yelp.com/dataset."
            )
        notes: list[str] = []
        encoding = find_encoding(path, self.encoding, notes)
        if self.encoding is None and encoding == "cp1252":
            self.resolved["encoding"] = encoding
        sizes = Counter(group for group, _ in self.reviews(path, encoding, notes))
        largest = {name for name, size in sizes.most_common(self.groups) if size >= self.min_reviews}
        names = [name for name in sizes if name in largest]
        if not names:
            raise InputError(f"No group in {path} has more than {max(sizes.values())} reviews. Lower data.min_reviews.")
        words, counts = _count_words(self.reviews(path, encoding, []), names, self.documents)

        if "vocabulary" not in self.fitted:
            training = scipy.sparse.vstack([counts[index] for index in self.fitting_part(len(names))], format="csr")
            totals = dict(zip(words, training.sum(axis=0).tolist(), strict=False))
            vocabulary = sorted(filter(totals.get, words), key=lambda word: (-totals[word], word))[: self.terms]
            if not vocabulary:
                raise InputError(f"The training reviews in {path} have no words but stop words. Check data.text_field.")
            weights = TfidfTransformer().fit(training[:, [words[word] for word in vocabulary]]).idf_
            self.fitted.update(vocabulary=vocabulary, idf=weights.tolist())
        if len(names) < len(sizes):
            notes.append(f"Kept the {len(names):,} largest of {len(sizes):,} groups (data.groups, data.min_reviews).")
        if surplus := sum(max(sizes[name] - self.documents, 0) for name in names):
            notes.append(f"Left out {surplus:,} review(s) after a group's first {self.documents:,} (data.documents).")
        if small := sum(sizes[name] < self.documents for name in names):
            notes.append(f"Padded {small:,} group(s) with zeros to {self.documents:,} reviews (data.documents).")
        if unknown := len(words.keys() - set(self.fitted["vocabulary"])):
            notes.append(f"Left out {unknown:,} word(s) that are not in the training vocabulary (data.terms).")
        # Words that this file lacks point at the last column of the counts, which is empty.
        columns = [words.get(word, len(words)) for word in self.fitted["vocabulary"]]
        idf = scipy.sparse.diags_array(np.array(self.fitted["idf"], np.float32))
        matrices = [normalize(group[:, columns].astype(np.float32) @ idf).T.tocsr() for group in counts]
        for matrix in matrices:
            matrix.resize(len(columns), self.documents)
        check_occupied("data.documents", matrices[0].shape, max(matrix.nnz for matrix in matrices))
        return Collection(matrices, names, str(path), notes=notes)

    def reviews(self, path: Path, encoding: str, notes: list[str]) -> Iterator[tuple[str, str]]:
        """Stream the group and the text of each review."""
        count = incomplete = 0
        for number, group, text in self._records(path, enumerate(read_lines(path, encoding), 1), notes):
            if isinstance(group, list | dict) or not isinstance(text, str | None):
                raise InputError(f"{path}, line {number}: the group must be a name and the text a string. {_FIELDS}")
            if group is not None and str(group).strip() and text and text.strip():
                count += 1
                yield str(group).strip(), text
            else:
                incomplete += 1
        if not count:
            raise InputError(f"{path} has no review with {self.group_field!r} and {self.text_field!r}. {_FIELDS}")
        if incomplete:
            notes.append(f"Skipped {incomplete:,} review(s) in {path.name} without a group or a text.")

    def _records(self, path: Path, lines: Lines, notes: list[str]) -> Records:
        """Find where the reviews start below any titles, and in which format."""
        wanted = [_column_name(self.group_field), _column_name(self.text_field)]
        for number, line in islice(lines, 50):
            if line.lstrip().startswith("{"):
                return self._json_records(path, chain([(number, line)], lines), notes)
            if line.strip() == "[" or line.replace(" ", "").startswith("[{"):
                raise InputError(f"{path} is one JSON array. Save it as JSON lines, with one review on each line.")
            for delimiter in ",;\t|":
                cells = next(csv.reader([line[:10_000].lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
                header = list(map(_column_name, cells))
                if all(header.count(name) == 1 for name in wanted):
                    return self._csv_records(path, lines, delimiter, header, notes)
            if not is_filler(line):
                notes.append(f"Left out line {number} of {path.name} as a title: {quoted(line.strip())}.")
        raise InputError(f"{path} is neither JSON lines nor CSV with one column each of {wanted}. {_FIELDS}")

    def _json_records(self, path: Path, lines: Lines, notes: list[str]) -> Records:
        decode = json.JSONDecoder(strict=False).decode
        for number, line in (numbered for numbered in lines if not is_filler(numbered[1])):
            try:
                record = decode(line.rstrip().removesuffix(","))
                yield number, record.get(self.group_field), record.get(self.text_field)
            except (ValueError, RecursionError, AttributeError) as error:
                is_unfinished = line.lstrip().startswith("{") and not line.rstrip().endswith("}")
                if not (is_unfinished and all(is_filler(later) for _, later in lines)):
                    problem = f"{quoted(line.strip())} is not a whole JSON object"
                    raise InputError(f"{path}, line {number}: {problem}. Put one review on each line.") from error
                notes.append(f"{path.name} is cut off in the review at line {number}, which was left out.")

    def _csv_records(self, path: Path, lines: Lines, delimiter: str, header: list[str], notes: list[str]) -> Records:
        group, text = (header.index(_column_name(field)) for field in (self.group_field, self.text_field))

        def parse(source: Any, has_quotes: bool) -> tuple[list[str], int]:
            """Return a record's cells, or none if its quotes are wrong, and how many more lines it takes."""
            quoting: Any = csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE
            reader = csv.reader(source, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
            try:
                return next(reader), reader.line_num - 1
            except csv.Error:
                return [], reader.line_num - 1

        def fits(cells: list[str]) -> bool:
            return max(group, text) < len(cells) and not any(map(str.strip, cells[len(header) :]))

        while numbered := next(lines, None):
            number, line = numbered
            is_remark = line.lstrip('"#/%')[:1].isspace() or delimiter not in line.rstrip(delimiter + "\n")
            opens_a_text = line.startswith('"') and line.count('"') % 2 and self.quoted is not False
            if is_remark and is_filler(line) and not opens_a_text:
                if fits(cells := parse([line], True)[0]) and cells[group] and cells[text]:
                    notes.append(Note(f"Skipped line {number} of {path.name} as a comment.", "comments"))
                continue
            lines, ahead, again = tee(lines, 3)
            source = chain([line], (later for _, later in ahead), [""])  # an open quote takes this last line too
            cells, length = parse(source, self.quoted is not False)
            # Programs that write tabs seldom quote. Elsewhere, only quotes that fail as such are taken for text.
            if self.quoted is None and (not fits(cells) or (length and delimiter == "\t")):
                spanned = [line, *(later for _, later in islice(again, length) if later.strip())]
                is_plain = all(each.count(delimiter) + 1 == len(header) for each in spanned)
                if is_plain and (delimiter == "\t" or spanned[1:]):
                    cells, length = parse([line], False)
                    note = f"Read some quotes in {path.name} as text. If they enclose cells, set data.quoted to true."
                    notes += [note] * (note not in notes)
            taken = list(islice(lines, length))
            if fits(cells):
                if (_column_name(cells[group]), _column_name(cells[text])) != (header[group], header[text]):
                    yield number, cells[group], cells[text]
            elif len(taken) < length or (0 < len(cells) < len(header) and all(is_filler(rest) for _, rest in lines)):
                notes.append(f"{path.name} is cut off in a review: left out {len(taken) + 1} line(s) from {number} on.")
            else:
                raise InputError(
                    f"{path}, line {number}: expected {len(header)} cells of at most {csv.field_size_limit():,} "
                    "characters. Put texts in double quotes, and double the quotes inside them; or if quotes are just "
                    "text, set data.quoted to false."
                )


def _column_name(cell: str) -> str:
    return cell.strip().casefold().replace(" ", "_")


def _count_words(reviews: Iterator[tuple[str, str]], names: list[str], documents: int) -> tuple[dict[str, int], list]:
    """Return each word's column, and for each named group the counts of its first reviews, (reviews, words + 1)."""
    from sklearn.feature_extraction.text import CountVectorizer

    tokenise = CountVectorizer(stop_words="english").build_analyzer()
    words: dict[str, int] = {}
    kept = {name: (array("i"), array("i", [0])) for name in names}  # every token's column; where each review ends
    for group, text in reviews:
        if group in kept and len(kept[group][1]) <= documents:
            tokens, ends = kept[group]
            tokens.extend(words.setdefault(word, len(words)) for word in tokenise(unicodedata.normalize("NFC", text)))
            ends.append(len(tokens))
    counts = []
    for tokens, ends in map(kept.pop, names):
        parts = np.ones(len(tokens), np.int32), np.array(tokens), np.array(ends)
        counts.append(scipy.sparse.csr_array(parts, shape=(len(ends) - 1, len(words) + 1)))
        counts[-1].sum_duplicates()
    return words, counts
