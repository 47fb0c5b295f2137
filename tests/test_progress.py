import pytest

from bayes_cmr import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_bar_in_a_terminal_and_nothing_in_a_log(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    assert list(progress.with_progress(range(4), "Replicates")) == [0, 1, 2, 3]
    printed = capsys.readouterr().err
    assert "Replicates" in printed if terminal else printed == ""
