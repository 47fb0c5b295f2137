"""From files, tables and arrays to data objects."""

from bayes_cmr.readers.captures import read_captures
from bayes_cmr.readers.fates import read_fates
from bayes_cmr.readers.histories import read_broods, read_histories
from bayes_cmr.readers.marray import read_marray
from bayes_cmr.readers.nests import read_nests

__all__ = [
    "read_broods",
    "read_captures",
    "read_fates",
    "read_histories",
    "read_marray",
    "read_nests",
]
