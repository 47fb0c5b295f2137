"""Results on disk: one NetCDF file, in the format that docs/results.md describes."""

import hashlib
import io
import json
import os
import secrets
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.results.encoding import Encoder, require

FORMAT = 2
GROUP = "bayes_cmr"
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


class Refused(Exception):
    """A file that is whole, but not one that this release reads."""


def _storable(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Attributes that NetCDF has no type for become text."""
    kinds = (str, int, float, np.number, np.ndarray)
    return {
        str(key): x if isinstance(x, kinds) and not isinstance(x, bool) else str(x)
        for key, x in attributes.items()
    }


def _tree(
    kind: str, parts: Mapping[str, CompiledModel], whole: bool, groups: dict[str, Any]
) -> Any:
    import xarray as xr

    encoder, posterior = Encoder(), groups.get("/posterior")
    seed = None if posterior is None else posterior.attrs.get("seed")
    description = {
        "result": kind,
        "parts": {prefix: encoder.model(compiled) for prefix, compiled in parts.items()},
        "whole": whole,
    }
    arrays = encoder.arrays | {
        "description": np.frombuffer(json.dumps(description).encode(), np.uint8)
    }
    attributes = {
        "format_version": FORMAT,
        "seed": str(seed or ""),
        "versions": json.dumps({name: version(name) for name in _PACKAGES}),
    }
    own = xr.Dataset({x: (f"{x}_size", y) for x, y in arrays.items()}, attrs=attributes)
    groups = {GROUP: own, **groups}
    for group in groups.values():
        group.attrs = _storable(group.attrs)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["bayes_cmr_format_version"] = FORMAT
    return tree


def write_file(
    path: str | os.PathLike[str],
    kind: str,
    parts: Mapping[str, CompiledModel],
    whole: bool,
    groups: dict[str, Any],
) -> None:
    """Write beside the target and then rename, so that the old file stays whole until the end."""
    target, tree = Path(path).expanduser().resolve(), _tree(kind, parts, whole, groups)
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
    marks += [file[GROUP].attrs.get("format_version")] if GROUP in file else []
    versions = [np.asarray(mark).item() for mark in marks if mark is not None]
    if not versions:
        raise Refused(
            f"{path} was not written by .save. For draws saved by ArviZ, build the model again "
            "and use Fit(model, arviz.from_netcdf(path))."
        )
    if max(versions) > FORMAT:
        raise Refused(
            f"{path} has format version {max(versions)}, from a newer release: this one reads up "
            f"to version {FORMAT}. Upgrade bayes_cmr."
        )
    require(len(set(versions)) == 1 and versions[0] >= 1, "its format version is unknown")


def read_tree(path: Path, content: bytes) -> Any:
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
