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
    with _progress.progress("Step", 1):
        assert log.has_line.wait(30)
    assert log.getvalue() == "Step: 0 of 1\n"


def test_a_short_step_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_SECONDS_TO_FIRST_LINE", 600.0)
    with _progress.progress("Whole"), _progress.progress("Part", 1) as advance:
        advance()
    assert not capsys.readouterr().err
