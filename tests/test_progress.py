"""A long step shows, and a short one does not."""

import io
import threading

from bayestail import _progress


def test_one_long_item_shows_before_it_ends(monkeypatch):
    class Log(io.StringIO):
        has_line = threading.Event()

        def flush(self):
            self.has_line.set()

    monkeypatch.setattr("sys.stderr", log := Log())
    monkeypatch.setattr(_progress, "_SECONDS_TO_FIRST_LINE", 0.0)
    for _ in _progress.with_progress(["only"], 1, "Step"):
        assert log.has_line.wait(30)
    assert log.getvalue() == "Step: 0 of 1\n"


def test_a_short_step_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_SECONDS_TO_FIRST_LINE", 600.0)
    assert list(_progress.with_progress("ab", 2, "Step")) == ["a", "b"]
    assert not capsys.readouterr().err
