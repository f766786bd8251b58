"""The model file's container: a zip of ``model.json`` and NumPy arrays, with no pickle.

The manifest holds a tree of JSON values. In it ``{"$array": name}`` stands for a ``.npy`` member and
``{"$float": "inf"}`` for a number that JSON lacks. A SHA-256 digest covers the tree and every array.
"""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import csslm
from csslm.model_file import migrations
from csslm.tables.atomic import replacing

MOST_UNPACKED_BYTES = 4 << 30
MOST_MANIFEST_BYTES = 256 << 20
_MANIFEST = "model.json"
_PIECE_BYTES = 1 << 22
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


class _Refusal(ValueError):
    """A reason to refuse a file that is not damage."""


class Blocks(NamedTuple):
    """Arrays that are written end to end as one, so that a large state is never copied."""

    arrays: Sequence[NDArray[Any]]


def write(tree: Any, path: str | os.PathLike[str], compresses: bool = True) -> None:
    """Write a tree of JSON values and numeric arrays, atomically."""
    members: dict[str, list[Any]] = {}
    model = _encode(tree, members)
    header = {
        "format": "csslm",
        "format_version": migrations.current_format(),
        "written_by": f"csslm {csslm.__version__}",
    }
    manifest = json.dumps(header | {"sha256": _digest(model, members), "model": model}, indent=1).encode()
    members = {_MANIFEST: [manifest], **members}
    sizes = {name: sum(map(len, pieces)) for name, pieces in members.items()}
    if len(manifest) > MOST_MANIFEST_BYTES or sum(sizes.values()) > MOST_UNPACKED_BYTES:
        raise ValueError(
            f"This model is larger than a model file may be ({MOST_UNPACKED_BYTES >> 30} GB unpacked). "
            "Fit it with solver='nystroem', whose size does not grow with the rows."
        )
    method = zipfile.ZIP_DEFLATED if compresses else zipfile.ZIP_STORED
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", method, compresslevel=1) as archive:
        for name, pieces in members.items():
            # A member that is opened by name has a fixed date, so equal models give equal files.
            with archive.open(name, "w", force_zip64=sizes[name] > 2**30) as member:
                for piece in pieces:
                    for top in range(0, len(piece), _PIECE_BYTES):
                        member.write(piece[top : top + _PIECE_BYTES])


def read(path: str | os.PathLike[str]) -> Any:
    """Return a file's tree in the current format, or raise ValueError with the reason that it cannot be trusted."""
    with Path(path).open("rb") as stream:
        if stream.read(2) != b"PK":
            raise _foreign(path)
        try:
            with zipfile.ZipFile(stream) as archive:
                tree, version = _read_archive(archive, path)
        except _Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            KeyError,
            TypeError,
            ValueError,
            OverflowError,
        ) as error:
            raise _damaged(path, error) from None
    with suspecting(path):
        return migrations.upgraded(tree, version)


@contextmanager
def suspecting(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its tree is made sense of."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"The model file {path} is truncated, damaged or inconsistent ({cause}). Copy it again, or fit it again."
    )


def _foreign(path: str | os.PathLike[str]) -> _Refusal:
    return _Refusal(f"{path} is not a csslm model file. Make one with `csslm fit` or csslm.save.")


def _read_archive(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> tuple[Any, int]:
    if _MANIFEST not in archive.namelist():
        raise _foreign(path)
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MOST_UNPACKED_BYTES or archive.getinfo(_MANIFEST).file_size > MOST_MANIFEST_BYTES:
        raise _Refusal(
            f"{path} unpacks to {unpacked / 2**20:,.0f} MB, past the limits for a model file "
            f"({MOST_UNPACKED_BYTES >> 30} GB in all, {MOST_MANIFEST_BYTES >> 20} MB of JSON). csslm did not write it."
        )
    manifest = json.loads(_member(archive, _MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != "csslm":
        raise _foreign(path)
    version = manifest["format_version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"format version {version!r}")
    if version > (newest := migrations.current_format()):
        raise _Refusal(
            f"{path} has model format {version}, which is newer than this csslm reads ({newest}). Upgrade csslm."
        )
    members = {name: _member(archive, name) for name in archive.namelist() if name.startswith("arrays/")}
    if manifest["sha256"] != _digest(manifest["model"], {name: [content] for name, content in members.items()}):
        raise ValueError("its checksum does not match")
    return _decode(manifest["model"], members), version


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read no more than a member's declared size, whatever its stream would unpack to."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _digest(model: Any, members: dict[str, list[Any]]) -> str:
    digest = hashlib.sha256(json.dumps(model, allow_nan=False).encode())
    for name in sorted(members):
        of_a_member = hashlib.sha256()
        for piece in members[name]:
            of_a_member.update(piece)
        digest.update(name.encode() + of_a_member.digest())
    return digest.hexdigest()


def _encode(value: Any, members: dict[str, list[Any]]) -> Any:
    """A member is a list of pieces of bytes."""
    if isinstance(value, np.ndarray | Blocks):
        name = f"arrays/{len(members)}.npy"
        header = io.BytesIO()
        given = value.arrays if isinstance(value, Blocks) else [value]
        blocks = [np.ascontiguousarray(block, _TYPES[block.dtype.kind]) for block in given]
        shape = sum(map(len, blocks)), *blocks[0].shape[1:]
        np.lib.format.write_array_header_1_0(
            header, {"descr": blocks[0].dtype.str, "fortran_order": False, "shape": shape}
        )
        members[name] = [header.getvalue(), *(block.reshape(-1).view(np.uint8).data for block in blocks)]
        return {"$array": name}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _encode(item, members) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, members) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise ValueError(f"A model file holds only numbers, text and arrays, so it cannot hold {value!r}.")


def _decode(value: Any, members: dict[str, bytes]) -> Any:
    if isinstance(value, list):
        return [_decode(item, members) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return _array(members.pop(value["$array"]))
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(item, members) for key, item in value.items()}


def _array(content: bytes) -> NDArray[Any]:
    """Parse a .npy member. The data must fill the declared shape, so a false header allocates nothing."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if fortran_order or dtype.str not in _TYPES.values():
        raise ValueError(f"an array of type {dtype}")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape).astype(dtype.newbyteorder("="))
