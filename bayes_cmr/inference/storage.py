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

from bayes_cmr.errors import DataError, FitWarning, kept_warnings, warn
from bayes_cmr.inference import format_1
from bayes_cmr.inference.encoding import Decoder, Encoder, require
from bayes_cmr.inference.maximum import MLE
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.result import DEFERRED, Result
from bayes_cmr.inference.surface import Surface
from bayes_cmr.models.bridge import sole_part
from bayes_cmr.models.part import Part

FORMAT = 2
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
#: zlib packs by 1,000 to 1 at best, and each axis declares up to 4 more bytes for a byte of data.
_MOST_EXPANSION = 6_000


class _Refused(Exception):
    """A file that is whole, but not one that this release reads."""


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


def _require_plain(file: Any, size: int) -> None:
    """HDF5 can point to other files, and can declare arrays far larger than it holds."""
    import h5py

    links: list[tuple[str, Any]] = []
    file.visititems_links(lambda name, link: links.append((name, link)))
    require(all(isinstance(link, h5py.HardLink) for _, link in links), "it links to other data")
    arrays = [file[name] for name, _ in links if isinstance(file[name], h5py.Dataset)]
    require(not any(x.external or x.is_virtual for x in arrays), "it links to other data")
    require(sum(x.nbytes for x in arrays) <= _MOST_EXPANSION * size, "its arrays are too large")


def _require_ours(path: Path, file: Any) -> None:
    """Refuse a file of another program, or of a newer release."""
    marks = [file.attrs.get("bayes_cmr_format_version")]
    marks += [file[_GROUP].attrs.get("format_version")] if _GROUP in file else []
    versions = [np.asarray(mark).item() for mark in marks if mark is not None]
    if not versions:
        raise _Refused(
            f"{path} was not written by .save. For draws saved by ArviZ, build the model again "
            "and use Fit(model, arviz.from_netcdf(path))."
        )
    if max(versions) > FORMAT:
        raise _Refused(
            f"{path} has format version {max(versions)}, from a newer release: this one reads up "
            f"to version {FORMAT}. Upgrade bayes_cmr."
        )
    require(len(set(versions)) == 1 and versions[0] >= 1, "its format version is unknown")


def _read(path: Path, content: bytes) -> Any:
    """The tree of a file with an intact seal. An unsealed one is opened only to say what it is."""
    import h5py
    import xarray as xr

    end = -len(_SEAL) - 64
    seal = _SEAL + hashlib.sha256(memoryview(content)[:end]).hexdigest().encode()
    intact = content[end:] == seal
    require(intact or _SEAL not in content[2 * end :], "it does not match its checksum")
    require(content.startswith(b"\x89HDF"), "it is not a NetCDF file, as .save writes")
    with h5py.File(io.BytesIO(content)) as file:
        _require_plain(file, len(content))
        _require_ours(path, file)
    require(intact, "its checksum is missing")
    with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
        return tree.load()


def _part(entry: dict[str, Any], decoder: Decoder) -> Part:
    require(entry["language"] in (1, 2), "the language of its formulas is unknown")
    if entry["language"] == 1:
        part = format_1.as_fitted(entry, decoder.part)
    else:
        with kept_warnings():  # they were given when the model was made
            part = decoder.part(entry)
    labels = {name: component.block.labels for name, component in part.components.items()}
    require(labels == entry["terms"], "its coefficients are not those of its formulas")
    return part


def _maximum(model: Any, parts: dict[str, Part], saved: Any) -> MLE:
    (part,), theta = parts.values(), saved["theta"].to_numpy()
    require(theta.shape == Surface(part).centre.shape, "its coefficients have the wrong length")
    require(theta.dtype == float and np.isfinite(theta).all(), "its coefficients are not numbers")
    if part.abundance:
        part.abundance.check_strata()
    result, loglik = MLE(model, parts, theta), float(saved.attrs["loglik"])
    if not np.isclose(result.loglik, loglik, rtol=1e-7, atol=1e-4):
        warn(
            f"This fit was saved with a log-likelihood of {loglik:.4f}, but its coefficients give "
            f"{result.loglik:.4f}. Do not rely on it: fit the model again.",
            FitWarning,
        )
    return result


def _check_draws(prefix: str, part: Part, posterior: Any) -> None:
    run = posterior.sizes["chain"], posterior.sizes["draw"]
    require(min(run) > 0, "it has no draws")
    widths = {f"{name}_coef": len(x.block.labels) for name, x in part.components.items()}
    for name, width in widths.items():
        if width:
            draws = posterior[prefix + name].transpose("chain", "draw", ...).to_numpy()
            require(draws.shape == (*run, width), f"the draws of {name} have the wrong shape")
            require(np.isfinite(draws).all(), f"the draws of {name} are not numbers")
    for quantity in part.abundance.quantities if part.abundance else ():
        if (name := prefix + quantity.name) in posterior:
            whole = posterior[name].size == run[0] * run[1] * len(quantity.rows)
            require(whole, f"the draws of {name} have the wrong shape")


def _result(tree: Any) -> Fit | MLE:
    own, rest = tree[_GROUP], tree.drop_nodes(_GROUP)
    rest.attrs.pop("bayes_cmr_format_version", None)
    description = json.loads(own["description"].to_numpy().tobytes())
    if own.attrs["format_version"] == 1:
        theta = rest["mle"]["theta"].to_numpy() if description["result"] == "MLE" else None
        description = format_1.upgraded(description, theta)
    parts = {prefix: _part(entry, Decoder(own)) for prefix, entry in description["parts"].items()}
    require(len(parts) == 1 if description["whole"] else parts, "its models are not all there")
    model = DEFERRED if description["whole"] else None
    if description["result"] == "MLE":
        return _maximum(model, parts, rest["mle"])
    for prefix, part in parts.items():
        _check_draws(prefix, part, rest["posterior"])
    return Fit._of(model, parts, rest)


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

    Warns
    -----
    FitWarning
        If a formula would be read otherwise today. The result is as it was fitted.
    """
    path = Path(path).expanduser()
    content = path.read_bytes()
    try:
        return _result(_read(path, content))
    except _Refused as refusal:
        raise DataError(*refusal.args) from None
    except Warning:  # one that the user has turned into an error
        raise
    except Exception as error:  # the libraries have no one error for contents that are unsound
        reason = str(error).strip().rstrip(".")
        raise DataError(f"{path} is damaged, or was altered: {reason}. Restore a copy.") from error
