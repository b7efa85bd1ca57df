"""Term-document matrices of grouped reviews: the paper's Yelp dataset."""

from dataclasses import dataclass

from lsketch.data.base import MatrixData
from lsketch.formats.kinds.reviews import ReviewReader


@dataclass(eq=False, kw_only=True)
class ReviewData(ReviewReader, MatrixData):
    """Reviews in a JSON lines or CSV file. Each group becomes a sparse tf-idf matrix of terms × documents.

    It takes the options of `ReviewReader` and of `MatrixData`.
    """
