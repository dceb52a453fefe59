"""A file is written whole or not at all."""

import os
import threading

import pytest

import didmatch as dm
from didmatch._saving import replacing

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")


def save(path, text="new"):
    with replacing(path) as draft:
        assert draft.suffix == os.path.splitext(path)[1]
        draft.write_text(text)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), dm.DidmatchError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    save(path := tmp_path / "t.tex", "old")
    with pytest.raises(raised), replacing(path) as draft:
        draft.write_text("half")
        raise failure
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("t.tex", "old")]


@posix
def test_a_link_is_followed_and_permissions_stay(tmp_path):
    save(real := tmp_path / "real.txt", "old")
    real.chmod(0o640)
    (link := tmp_path / "link.tex").symlink_to(real)
    save(link)
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)


@posix
def test_a_pipe_and_standard_output_are_written_to(tmp_path, capfd):
    os.mkfifo(pipe := tmp_path / "t.tex")
    writer = threading.Thread(target=save, args=[pipe])
    writer.start()
    assert pipe.read_text() == "new"
    writer.join()
    assert pipe.is_fifo()
    print("first")
    save("/dev/stdout")
    assert capfd.readouterr().out == "first\nnew"


@pytest.mark.parametrize(("name", "message"), [("", "is a folder"), ("no/t.tex", "no folder")])
def test_a_bad_target_is_named(tmp_path, name, message):
    with pytest.raises(dm.DidmatchError, match=message):
        save(tmp_path / name)
