"""Term-document matrices of grouped reviews: the paper's Yelp dataset."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lsketch.errors import InputError
from lsketch.formats.collection import Collection
from lsketch.formats.failures import check_occupied, check_shape, require_positive
from lsketch.formats.folders import existing_path
from lsketch.formats.kinds.base import Reader
from lsketch.formats.reviews import read_reviews
from lsketch.formats.text import detect_encoding

_WHERE = (
    "Download the Yelp open dataset from https://www.yelp.com/dataset and give the path of "
    "yelp_academic_dataset_review.json, or of your own JSON lines or CSV file, to --data.path."
)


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
        from lsketch.formats import tf_idf  # scikit-learn takes a second to import, and no other kind needs it

        require_positive(terms=self.terms, documents=self.documents, groups=self.groups, min_reviews=self.min_reviews)
        check_shape("data.terms with data.documents", (self.terms, self.documents), 0)
        if self.path is None:
            raise InputError(f"No reviews come with lsketch. {_WHERE}")
        path = existing_path(self.path)
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file of reviews. {_WHERE}")
        encoding = detect_encoding(path, self.encoding)
        notes = encoding.notes(path)

        fields = self.group_field, self.text_field
        sizes = Counter(group for group, _ in read_reviews(path, fields, encoding.name, notes, self.quoted))
        names = self._kept_groups(sizes)
        if len(names) < len(sizes):
            notes.append(f"Kept the {len(names):,} largest of {len(sizes):,} groups (data.groups, data.min_reviews).")
        reviews = read_reviews(path, fields, encoding.name, [], self.quoted)
        words, counts = tf_idf.count_words(reviews, names, self.documents)

        if "vocabulary" not in self.fitted:
            training = [counts[index] for index in self.fitting_part(len(names))]
            vocabulary, weights = tf_idf.fit_vocabulary(words, training, self.terms)
            if not vocabulary:
                raise InputError(
                    f"The training reviews in {self.path} have no words but stop words. Check data.text_field."
                )
            self.fitted.update(vocabulary=vocabulary, idf=weights)
        if surplus := sum(max(sizes[name] - self.documents, 0) for name in names):
            notes.append(
                f"Left out {surplus:,} review(s) after each group's first {self.documents:,} (data.documents)."
            )
        if small := sum(sizes[name] < self.documents for name in names):
            notes.append(f"Padded {small:,} group(s) with zeros to {self.documents:,} reviews (data.documents).")
        if unknown := len(words.keys() - set(self.fitted["vocabulary"])):
            notes.append(f"Left out {unknown:,} word(s) that are not in the training vocabulary (data.terms).")
        # Words that this file lacks point at the last column of the counts, which is empty.
        columns = [words.get(word, len(words)) for word in self.fitted["vocabulary"]]
        idf = np.array(self.fitted["idf"], np.float32)
        matrices = [tf_idf.weighted_matrix(group[:, columns], idf, self.documents) for group in counts]
        check_occupied("data.documents", matrices[0].shape, max(matrix.nnz for matrix in matrices))
        return Collection(matrices, names, str(path), notes=notes)

    def _kept_groups(self, sizes: Counter[str]) -> list[str]:
        """In order of first appearance, which also breaks ties in size."""
        largest = {name for name, size in sizes.most_common(self.groups) if size >= self.min_reviews}
        if not largest:
            raise InputError(
                f"data.min_reviews is {self.min_reviews}, but the largest group in {self.path} has "
                f"{max(sizes.values())} reviews. Lower it."
            )
        return [name for name in sizes if name in largest]
