"""Immutable data containers and their readers."""

from bayes_cmr.data.broods import Broods
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.readers import read_broods, read_histories, read_marray

__all__ = ["Broods", "Histories", "MArray", "read_broods", "read_histories", "read_marray"]
