"""Files that the commands write, and the streams that they print to."""

import errno
import io
import os
import signal
import subprocess
import sys

import openpyxl
import pytest

from ivi_jax.checks.writing import replacing
from ivi_jax.cli.main import main
from tests.support import ROOT, command

CHAIN = ROOT / "docs" / "synthetic_chain.csv"
INSPECT = sys.executable, "-m", "ivi_jax", "inspect", CHAIN, "-o"


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch, failure, status):
    def fail(descriptor):
        raise failure

    (output := tmp_path / "paths.csv").write_text("yesterday's")
    monkeypatch.setattr("os.fsync", fail)
    run = command("simulate", "case2", "--paths", 5, "--dates", 2, "-o", output)
    assert (run.status, run.err.count("\n")) == (status, 1)
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(output, "yesterday's")]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755, None])
def test_a_file_keeps_its_mode_and_its_links(tmp_path, mode):
    (target := tmp_path / "fit.json").touch()
    (link := tmp_path / "latest").symlink_to(target)
    wanted = mode or target.stat().st_mode & 0o777
    target.chmod(mode) if mode else target.unlink()
    with replacing(link) as file:
        file.write(b"new")
    assert (target.stat().st_mode & 0o777, target.read_text()) == (wanted, "new")
    assert link.is_symlink()


def test_standard_output_gets_the_file_alone_on_a_pipe_and_at_the_end_of_a_log(tmp_path):
    assert command("inspect", CHAIN, "-o", tmp_path / "clean.csv").status == 0
    wanted = (tmp_path / "clean.csv").read_bytes()
    piped = subprocess.run([*INSPECT, "/dev/stdout"], capture_output=True, check=True)
    assert piped.stdout == wanted
    assert b"quotes" in piped.stderr
    (log := tmp_path / "log").write_bytes(b"earlier\n")
    with open(log, "ab") as stream:
        assert command("inspect", CHAIN, "-o", f"/dev/fd/{stream.fileno()}").status == 0
    assert log.read_bytes() == b"earlier\n" + wanted


def test_a_sweep_goes_to_a_stream_too(tmp_path):
    with open(tmp_path / "log", "ab") as stream:
        words = "--vary", "sigma=0.5,1", "--paths", 64, "--steps", 1
        run = command("sweep", "case2", *words, "-o", f"/dev/fd/{stream.fileno()}")
    assert run.status == 0, run.err
    assert len((tmp_path / "log").read_text().splitlines()) == 3


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_draft(tmp_path, ending):
    (output := tmp_path / "paths.csv").write_text("yesterday's")
    script = (
        "import signal, sys; from ivi_jax.checks.writing import replacing\n"
        f"signal.signal({ending.value}, signal.SIG_DFL)\n"
        f"with replacing(sys.argv[1]) as file: signal.raise_signal({ending.value})"
    )
    assert subprocess.run([sys.executable, "-c", script, output]).returncode == -ending
    assert (os.listdir(tmp_path), output.read_text()) == ([output.name], "yesterday's")


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.title = "Łódź"
    for line in CHAIN.read_text().splitlines():
        book.active.append(line.split(","))
    book.create_sheet("Źródło").append(["notes"])
    book.save(tmp_path / "quotes.xlsx")
    monkeypatch.setattr(sys, "stdout", screen := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["inspect", str(tmp_path / "quotes.xlsx")]) == 0
    screen.seek(0)
    assert "\\u0179ród\\u0142o" in (text := screen.read()) or "\\u0141ód\\u017a" in text
