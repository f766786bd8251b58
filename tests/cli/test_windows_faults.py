"""Two faults that only Windows raises, played here on any system."""

import errno
import io
import sys
from pathlib import Path

import pytest
import typer

from csslm.cli import console
from csslm.tables import atomic


class ClosedPipe(io.RawIOBase):
    def writable(self):
        return not self.closed

    def write(self, content):
        self.close()
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.mark.parametrize(
    "command", [lambda: print("short"), lambda: print("long" * 9999), lambda: sys.stdout.buffer.write(bytes(99_999))]
)
def test_a_closed_pipe_ends_a_command_quietly(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BufferedWriter(pipe := ClosedPipe())))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    console.guarded(command)()
    assert (pipe.closed, sys.stderr.getvalue()) == (True, "")


def test_the_same_error_from_anything_else_is_reported(capsys):
    with pytest.raises(typer.Exit):
        console.guarded(lambda: ClosedPipe().write(b"x"))()
    assert "Invalid argument" in capsys.readouterr().err


@pytest.mark.parametrize(("refusals", "left"), [(3, b"new"), (99, b"old")])
def test_a_file_that_is_open_elsewhere_is_tried_again_and_then_named(refusals, left, tmp_path, monkeypatch):
    def replace(draft, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied", str(draft))
        return real(draft, target)

    path, real, pauses, said = tmp_path / "scored.xlsx", Path.replace, [], ""
    path.write_bytes(b"old")
    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(atomic.time, "sleep", pauses.append)
    try:
        with atomic.replacing(path) as stream:
            stream.write(b"new")
    except PermissionError as error:
        said = str(error)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, left)]
    assert ("scored.xlsx, which is unchanged" in said and "Close it" in said) == (left == b"old")
