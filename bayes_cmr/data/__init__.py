"""The immutable containers, with their conditions and their writing."""

from bayes_cmr.data.broods import Broods
from bayes_cmr.data.fates import Fates
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray

__all__ = ["Broods", "Fates", "Histories", "MArray"]
