"""Writing over what is already there, with `write_poses` and with `spline.save`."""

import errno
import os
import stat
import subprocess
import sys
import threading

import pytest
import torch

import bezier_torch as bt


def write_poses(path):
    bt.io.write_poses(path, torch.arange(3000), torch.tensor([0.0, 0, 0, 0, 0, 0, 1]).expand(3000, 7))


def save_spline(path):
    bt.BezierSpline(bt.Euclidean(), torch.zeros(4, 3000), 3).save(path)


@pytest.fixture(params=[write_poses, save_spline])
def write(request):
    return request.param


@pytest.fixture
def content(write, tmp_path_factory):
    """Returns the bytes that `write` puts into a new file."""
    path = tmp_path_factory.mktemp("new") / "file"
    write(path)
    return path.read_bytes()


@pytest.mark.parametrize("mode", [0o600, 0o666, 0o750], ids=oct)
def test_a_file_keeps_its_mode_also_behind_a_link(tmp_path, write, content, mode):
    path, link = tmp_path / "file", tmp_path / "link"
    path.write_bytes(b"old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    link.symlink_to(path)
    write(link)
    assert (stat.S_IMODE(path.stat().st_mode), path.read_bytes()) == (mode, content)
    assert path.stat().st_mtime > 0
    assert link.is_symlink()


def test_a_new_file_gets_the_usual_mode(tmp_path, write):
    write(tmp_path / "file")
    (tmp_path / "other").touch()
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "other").stat().st_mode


def test_a_named_pipe_is_written_through(tmp_path, write, content):
    path, received = tmp_path / "pipe", []
    os.mkfifo(path)
    reader = threading.Thread(target=lambda: received.append(path.read_bytes()), daemon=True)
    reader.start()
    write(path)
    reader.join(30)
    assert path.is_fifo()
    assert received == [content]


def test_an_open_stream_is_written_through(tmp_path, write, content):
    with (tmp_path / "file").open("w+b") as file:
        write(f"/dev/fd/{file.fileno()}")
        file.seek(0)
        assert file.read() == content


def test_a_folder_is_not_replaced(tmp_path, write):
    with pytest.raises(IsADirectoryError):
        write(tmp_path)


def test_a_write_that_finds_no_room_raises_oserror_and_keeps_the_old_file(tmp_path):
    """A limit on the size of files stands in for a full disk. It holds for a whole process, so that is a new one."""
    path = tmp_path / "file"
    path.write_bytes(b"old")
    script = f"""
import resource, runpy
tests = runpy.run_path({__file__!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
for name in ("write_poses", "save_spline"):
    try:
        tests[name]({str(path)!r})
    except OSError as error:
        print(error.errno, error.filename)
"""
    result = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == [f"{errno.EFBIG} {path}"] * 2
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(path, b"old")]
