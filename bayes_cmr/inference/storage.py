"""Results on disk: one NetCDF file, in the format that docs/results.md describes."""

import hashlib
import io
import json
import os
import secrets
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bayes_cmr.errors import DataError, kept_warnings
from bayes_cmr.inference.encoding import Decoder, Encoder
from bayes_cmr.inference.maximum import MLE
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.result import DEFERRED, Result
from bayes_cmr.models.bridge import sole_part

FORMAT = 1
_GROUP = "bayes_cmr"
_PACKAGES = (
    "bayes_cmr",
    "pymc",
    "pytensor",
    "nutpie",
    "arviz",
    "numba",
    "numpy",
    "pandas",
    "formulae",
)
#: This and a digest follow the NetCDF content, where its readers do not look. HDF5 does not
#: notice most damage, and would hand back wrong numbers.
_SEAL = b"\nbayes_cmr sha256 "


def _storable(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Attributes that NetCDF has no type for become text."""
    kinds = (str, int, float, np.number, np.ndarray)
    return {
        str(key): x if isinstance(x, kinds) and not isinstance(x, bool) else str(x)
        for key, x in attributes.items()
    }


def _tree(result: Result) -> Any:
    import xarray as xr

    encoder, model = Encoder(), result._model
    seed = result.idata["posterior"].attrs.get("seed") if isinstance(result, Fit) else None
    description = {
        "result": type(result).__name__,
        "parts": {prefix: encoder.part(part) for prefix, part in result._parts.items()},
        "whole": model is DEFERRED or (model is not None and sole_part(model) is not None),
    }
    arrays = encoder.arrays | {
        "description": np.frombuffer(json.dumps(description).encode(), np.uint8)
    }
    attributes = {
        "format_version": FORMAT,
        "seed": str(seed or ""),
        "versions": json.dumps({name: version(name) for name in _PACKAGES}),
    }
    groups = {
        _GROUP: xr.Dataset({x: (f"{x}_size", y) for x, y in arrays.items()}, attrs=attributes)
    }
    if isinstance(result, MLE):
        groups["mle"] = xr.Dataset(
            {"theta": ("coefficient", result._theta)}, attrs={"loglik": result.loglik}
        )
    elif isinstance(result, Fit):
        groups |= {path: group.copy() for path, group in result.idata.to_dict().items()}
    for group in groups.values():
        group.attrs = _storable(group.attrs)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["bayes_cmr_format_version"] = FORMAT
    return tree


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that the old file stays whole until the end."""
    target, tree = Path(path).expanduser().resolve(), _tree(result)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name}: there is no folder {target.parent}.")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    packed = {
        node.path: {
            name: {"zlib": True, "complevel": 1}
            for name, x in node.data_vars.items()
            if x.dtype.kind in "iub" and x.size > 1000
        }
        for node in tree.subtree
    }
    try:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=packed)
        with draft.open("r+b") as file:
            file.write(_SEAL + hashlib.file_digest(file, "sha256").hexdigest().encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: Path) -> Any:
    import xarray as xr

    content, end = path.read_bytes(), -len(_SEAL) - 64
    seal = _SEAL + hashlib.sha256(memoryview(content)[:end]).hexdigest().encode()
    if content[end:].startswith(_SEAL) and content[end:] != seal:
        raise DataError(f"{path} is damaged: it does not match its checksum. Restore a copy.")
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:
        raise DataError(
            f"{path} is damaged, or is not a NetCDF file ({error}). load opens what .save wrote."
        ) from None


def load(path: str | os.PathLike[str]) -> Fit | MLE:
    """Open a result that ``.save`` wrote, with its data and model. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit or MLE

    Raises
    ------
    DataError
        If the file is damaged, of another kind, or from a newer release.
    """
    path = Path(path).expanduser()
    tree = _read(path)
    if _GROUP not in tree.children:
        raise DataError(
            f"{path} was not written by .save. For draws saved by ArviZ, build the model again "
            "and use Fit(model, arviz.from_netcdf(path))."
        )
    own, rest = tree[_GROUP], tree.drop_nodes(_GROUP)
    found = [own.attrs.get("format_version"), rest.attrs.pop("bayes_cmr_format_version", FORMAT)]
    if other := [x for x in found if not np.array_equal(x, FORMAT)]:
        raise DataError(
            f"{path} has format version {other[0]}, from a newer release: this one reads up to "
            f"version {FORMAT}. Upgrade bayes_cmr."
        )
    try:
        description = json.loads(own["description"].to_numpy().tobytes())
        with kept_warnings():  # they were given when the model was made
            parts = {prefix: Decoder(own).part(x) for prefix, x in description["parts"].items()}
        model = DEFERRED if description["whole"] else None
        if description["result"] == "MLE":
            return MLE(model, parts, rest["mle"]["theta"].to_numpy())
        return Fit._of(model, parts, rest)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise DataError(f"{path} is damaged, or was altered: {error}") from None
