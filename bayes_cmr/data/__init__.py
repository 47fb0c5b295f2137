"""Immutable data containers and their readers."""

from bayes_cmr.data.broods import Broods
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray

__all__ = ["Broods", "Histories", "MArray"]
