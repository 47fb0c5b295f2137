"""Immutable data containers and their readers."""

from bayes_cmr.data.broods import Broods
from bayes_cmr.data.captures import read_captures
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.triangle import read_marray
from bayes_cmr.data.wide import read_broods, read_histories

__all__ = [
    "Broods",
    "Histories",
    "MArray",
    "read_broods",
    "read_captures",
    "read_histories",
    "read_marray",
]
