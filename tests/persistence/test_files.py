"""The file keeps its mode, outwaits a reader on Windows, and serves one run at a time."""

import errno
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
from support.longruns import BOX, solve

import skde
from skde.persistence import _files
from skde.persistence._files import locked

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes or fork")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize(
    "save",
    [
        lambda path, n: solve(checkpoint=path, maxiter=n),
        lambda path, n: skde.Optimizer(BOX).save(path),
    ],
    ids=["run", "optimizer"],
)
def test_a_save_keeps_the_mode(save, mode, path):
    save(path, 1)
    path.chmod(mode)
    before = path.stat()
    save(path, 2)
    assert path.stat().st_ino != before.st_ino
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize("refusals", [3, 1000])
def test_windows_waits_for_a_reader_but_not_for_ever(refusals, tmp_path, monkeypatch):
    def replace(source, target):
        if next(attempts, None) is not None:
            raise PermissionError("Access is denied")
        os.replace(source, target)

    attempts, target = iter(range(refusals)), tmp_path / "file"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        patch.setattr(_files, "_PAUSE", 0)
        patch.setattr(sys, "platform", "win32")
        try:
            with _files.replacing(target) as file:
                file.write(b"new")
        except PermissionError:
            assert refusals == 1000
    assert list(tmp_path.iterdir()) == [target] * (refusals == 3)


def take(path):
    with locked(path):
        return [file.name for file in path.parent.iterdir()]


def test_a_second_holder_is_refused_and_nothing_is_left(path):
    with locked(path), ThreadPoolExecutor(1) as pool:
        for attempt in (lambda: take(path), pool.submit(take, path).result):
            with pytest.raises(BlockingIOError, match="another run is using"):
                attempt()
    assert take(path) == ["run.ckpt.lock"]
    assert not list(path.parent.iterdir())


HOLDER = """
import os, pathlib, sys
from skde.persistence._files import locked
with locked(pathlib.Path(sys.argv[1])):
    if not os.fork():
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""


@posix
def test_a_killed_process_leaves_no_lock_though_its_fork_lives(path):
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with pytest.raises(BlockingIOError):
            take(path)
        holder.send_signal(signal.SIGKILL)
        holder.wait()
        assert take(path)


def test_a_file_system_without_locks_only_warns(path, monkeypatch):
    def unsupported(self):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    with pytest.warns(UserWarning, match="has no locks"):
        assert take(path) == []


def test_a_missing_directory_is_not_created(tmp_path):
    with locked(tmp_path / "absent" / "run"):
        assert not list(tmp_path.iterdir())
