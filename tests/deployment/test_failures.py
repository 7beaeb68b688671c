import itertools
import shutil
import signal
import sys

import pytest

import sparkbpa

pytestmark = pytest.mark.deployment

# Publishes a stored run again, and dies just before its n-th change to the output folder.
DIE_WHILE_PUBLISHING = """
import itertools, os, signal, sys
from sparkbpa.io.publishing.publish import load, publish

result, count = load("out"), itertools.count()

def die(event, arguments):
    changes = event in ("os.mkdir", "os.rename") or (event == "open" and "w" in str(arguments[1]))
    if changes and str(arguments[0]).startswith("out") and next(count) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die)
publish(result, "out", lambda result: "<html>")
"""

# In a mount namespace of its own: runs the job on a disk with too little room, then with enough.
ON_A_SMALL_DISK = """
mkdir out && mount -t tmpfs -o size=8m tmpfs out && cp -r published/. out || exit
fallocate --length $(( $(df -B1 --output=avail out | tail -1) - 16384 )) out/filler
"$@"; echo "exit code $?"
rm out/filler && cp -r out after-failure
"$@" && cp -r out after-success
"""


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def out(job, tmp_path):
    """A folder with a published run and a file of the user's."""
    shutil.copytree(job.output, tmp_path / "out")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


def test_a_job_killed_at_any_stage_leaves_the_last_result_whole(machine, job, out):
    before = contents(out)
    for stage in ("Scan 1", "Solving", "Scan 2", "Counting"):
        process = machine.start(machine.submit, *job.options(out))
        machine.wait_for_text(stage, process)
        machine.kill(process)
        assert process.returncode == -signal.SIGKILL
        assert before.items() <= contents(out).items()
    machine.run(machine.submit, *job.options(out))
    changes = job.check(out)["changes"]
    assert changes["entered"] == changes["left"] == []


def test_a_kill_at_any_step_of_publishing_leaves_the_last_result_whole(machine, job, out):
    before = contents(out)
    for step in itertools.count():
        code = machine.start(sys.executable, "-c", DIE_WHILE_PUBLISHING, step).wait()
        if code != -signal.SIGKILL:
            break
        assert before.items() <= contents(out).items()
    assert code == 0
    assert step > len(job.result.manifest["files"])
    assert job.check(out)["files"] != job.result.manifest["files"]


def test_a_full_disk_leaves_the_last_result_whole(machine, job, out, tmp_path):
    before = contents(out.rename(tmp_path / "published"))
    namespace = ["unshare", "--map-root-user", "--mount", "bash", "-c", ON_A_SMALL_DISK, "bash"]
    log = machine.run(*namespace, machine.submit, *job.options("out"))
    assert "No space left on device" in log
    assert "exit code 1" in log
    assert contents(tmp_path / "after-failure") == before
    assert job.check(tmp_path / "after-success")["files"] != job.result.manifest["files"]


def test_concurrent_jobs_do_not_mix(machine, job, out):
    jobs = [machine.start(machine.submit, *job.options(out), f"--pairs={n}") for n in (11, 12)]
    for process in jobs:
        machine.finish(process)
    runs = [sparkbpa.load(folder) for folder in (out, *out.glob("run-*"))]
    assert all(len(run.fits) == 2 * run.manifest["settings"]["pairs"] for run in runs)
    assert len(runs[0].fits) in (22, 24)
    assert sorted(len(run.fits) for run in runs[1:]) == [22, 24, 40]
