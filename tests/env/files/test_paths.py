import os
import threading
from pathlib import Path

import pytest

from rmab_env import InputError, load_instance, save_instance
from rmab_env.files.paths import checked_path

ODD_PATHS = {
    "a\0b.json": "NUL",
    "~a\0b/x.json": "NUL",
    "x" * 300 + ".json": "too long",
    "new/" + "x" * 300 + "/a.json": "too long",
    "x/" * 3000 + "a.json": "too long",
    "~no-such-user/a.json": "no such user",
    "loop.json": "loop",
    "loop.json/a.json": "loop",
    "\ud800.json": "character",
    "": "empty",
}


@pytest.mark.parametrize("path", ODD_PATHS, ids=lambda path: ascii(path[:12]))
def test_an_odd_path_gets_a_message_wherever_one_is_taken(rmab, folder, path):
    (folder / "loop.json").symlink_to("loop.json")
    with pytest.raises(InputError, match=ODD_PATHS[path]):
        load_instance(path)
    with pytest.raises(InputError, match=ODD_PATHS[path]):
        save_instance(load_instance("six-arm"), path)
    for line in ("compare", "export six-arm", "index six-arm --out", "sweep six-arm --out"):
        assert ODD_PATHS[path] in rmab(line, path, status=2).err
    assert [file.name for file in folder.iterdir()] == ["loop.json"]


@pytest.mark.parametrize("path", [b"a.json", b"\xff.json", "\udcff.json", "./~a.json", "~/a.json"])
def test_unusual_but_valid_paths_work(folder, monkeypatch, path):
    monkeypatch.setenv("HOME", str(folder))
    save_instance(load_instance("six-arm"), path)
    assert load_instance(path) == load_instance("six-arm")
    assert checked_path(checked_path(path)).samefile(*folder.iterdir())


@pytest.mark.parametrize("path", [None, 3, ["a.json"]])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(InputError, match="expected a path"):
        save_instance(load_instance("six-arm"), path)


def test_a_folder_is_not_read(folder):
    with pytest.raises(InputError, match="directory"):
        load_instance(folder)


@pytest.mark.parametrize(("make", "what"), [(os.mkdir, "folder"), (os.mkfifo, "pipe")])
def test_a_folder_or_a_pipe_is_not_replaced(folder, make, what):
    make("a.json")
    with pytest.raises(InputError, match=what):
        save_instance(load_instance("six-arm"), "a.json")


def test_a_pipe_with_a_writer_is_read(folder):
    save_instance(load_instance("six-arm"), "a.json")
    os.mkfifo("pipe")
    writer = threading.Timer(0.05, Path("pipe").write_bytes, [Path("a.json").read_bytes()])
    writer.daemon = True
    writer.start()
    assert load_instance("pipe") == load_instance("six-arm")


def test_a_file_hidden_by_a_shipped_name_is_mentioned(folder):
    (folder / "six-arm").touch()
    with pytest.warns(UserWarning, match="write ./six-arm for the file"):
        load_instance("six-arm")


@pytest.mark.parametrize("encoding", ["a\0", "undefined", "hex", 8])
def test_an_odd_encoding_gets_a_message(folder, encoding):
    save_instance(load_instance("six-arm"), "a.json")
    with pytest.raises(InputError, match="unknown encoding"):
        load_instance("a.json", encoding=encoding)
