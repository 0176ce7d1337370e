"""What long work says of its progress."""

import types

from ivi_jax.runtime import progress


def test_the_time_left_ignores_the_jobs_that_compile(monkeypatch):
    now, lines = [0.0], []
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    countdown = progress.Countdown(7, "runs", lines.append)
    for seconds in 60, 1, 10, 10, 1, 19, 10:
        now[0] += seconds
        countdown.tick()
    timed = ["runs: 4 of 7, about 30 s left", "runs: 6 of 7, about 10 s left"]
    assert lines == ["runs: 1 of 7", "runs: 3 of 7", *timed]
