"""What a waiting user sees."""

from itertools import count

from skm_infer.jobs import progress
from skm_infer.jobs.settings import Settings


def test_progress_never_runs_backwards_and_gives_the_time_left(monkeypatch, capsys):
    seconds = count(0, 20)
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(seconds))
    with progress.showing_progress(Settings()) as monitor:
        for fraction in (0.1, 0.5, 0.3):
            monitor.progress("sampling", fraction)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1].rstrip(":") for line in lines] == ["10%", "50%", "50%"]
    assert lines[-1].endswith("min left")
