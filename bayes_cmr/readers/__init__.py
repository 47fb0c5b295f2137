"""From files, tables and arrays to data objects."""

from bayes_cmr.readers.captures import read_captures
from bayes_cmr.readers.histories import read_broods, read_histories
from bayes_cmr.readers.marray import read_marray

__all__ = ["read_broods", "read_captures", "read_histories", "read_marray"]
