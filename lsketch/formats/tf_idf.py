"""Texts as tf-idf matrices, with scikit-learn's tokens and weights."""

import unicodedata
from array import array
from collections.abc import Iterable

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.preprocessing import normalize


def count_words(
    reviews: Iterable[tuple[str, str]], names: list[str], documents: int
) -> tuple[dict[str, int], list[scipy.sparse.csr_array]]:
    """Each word's column, and for each named group its first reviews' counts, (reviews, words + 1)."""
    tokenise = CountVectorizer(stop_words="english").build_analyzer()
    words: dict[str, int] = {}
    kept = {name: (array("i"), array("i", [0])) for name in names}  # every token's column; where each review ends
    for group, text in reviews:
        if group in kept and len(kept[group][1]) <= documents:
            tokens, ends = kept[group]
            tokens.extend(words.setdefault(word, len(words)) for word in tokenise(unicodedata.normalize("NFC", text)))
            ends.append(len(tokens))

    counts = []
    for name in names:
        tokens, ends = kept.pop(name)
        parts = np.ones(len(tokens), np.int32), np.array(tokens), np.array(ends)
        counts.append(scipy.sparse.csr_array(parts, shape=(len(ends) - 1, len(words) + 1)))
        counts[-1].sum_duplicates()
    return words, counts


def fit_vocabulary(
    words: dict[str, int], groups: list[scipy.sparse.csr_array], terms: int
) -> tuple[list[str], list[float]]:
    """The `terms` most frequent words in these groups' counts, and their idf weights. Both are empty if none occurs."""
    counts = scipy.sparse.vstack(groups, format="csr")
    totals = counts.sum(axis=0).tolist()
    used = (word for word, column in words.items() if totals[column])
    vocabulary = sorted(used, key=lambda word: (-totals[words[word]], word))[:terms]
    if not vocabulary:
        return [], []
    return vocabulary, TfidfTransformer().fit(counts[:, [words[word] for word in vocabulary]]).idf_.tolist()


def weighted_matrix(counts: scipy.sparse.csr_array, idf: np.ndarray, documents: int) -> scipy.sparse.csr_array:
    """(reviews, terms) counts to a (terms, documents) matrix whose columns have length 1 or 0."""
    weighted = normalize(counts.astype(np.float32) @ scipy.sparse.diags_array(idf))
    matrix = scipy.sparse.csr_array(weighted.T)
    matrix.resize(len(idf), documents)
    return matrix
