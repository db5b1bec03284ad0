import errno
import os
import stat
import sys

import pytest

from controller_service.service.file_writer import FileWriter, replace_file
from tests.support.waiting import wait_until


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "oven.trip", []

    def note(descriptor):
        synced.append((os.path.samestat(os.fstat(descriptor), tmp_path.stat()), path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    replace_file(path, [b"new"], ".tmp")
    assert synced == [(False, False)] + [(True, True)] * (sys.platform != "win32")


def test_a_disk_that_cannot_sync_folders_is_no_failure_but_a_broken_one_is(tmp_path, monkeypatch):
    def refuse_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse_folders)
    path, code = tmp_path / "oven.trip", errno.EINVAL
    replace_file(path, [b"new"], ".tmp")
    assert path.read_bytes() == b"new"
    if sys.platform != "win32":
        code = errno.EIO
        with pytest.raises(OSError, match=os.strerror(code)):
            replace_file(path, [b"newer"], ".tmp")


def test_any_failure_is_told_and_the_writer_goes_on():
    written = {}
    writer = FileWriter("trips", lambda name, content: written.update({name: 1 / content}))
    writer.submit("oven", 0)
    assert "cannot write trips: ZeroDivisionError" in wait_until(lambda: writer.problem)
    writer.submit("oven", 2)
    assert writer.wait_for("oven", 30)
    assert (written, writer.problem) == ({"oven": 0.5}, None)
