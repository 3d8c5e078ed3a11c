"""Whole scripts, ended by real signals."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import pytest
from support.longruns import is_running, marked_pids, wait_until

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# The workers soon get stuck in a simulator, or in compiled code that holds the GIL.
STUCK = """
    import os, pathlib, subprocess
    import skde

    def objective(x):
        if x[0] != 0.5:
            simulator = subprocess.Popen(["sleep", "600"])
            pathlib.Path(str(simulator.pid)).touch()
            pathlib.Path(str(os.getpid())).touch()
            sum(range(10**12)) if {spin} else simulator.wait()
        return x[0]

    skde.differential_evolution(
        objective, [(0, 1)], strategy="jde", x0=[0.5], workers=2, checkpoint="run"
    )
"""


@contextmanager
def script(folder, source):
    (folder / "script.py").write_text(textwrap.dedent(source))
    preamble = "import signal, runpy; signal.signal(2, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{preamble}; runpy.run_path('script.py', None, '__main__')"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_lambdas_and_closures_need_no_main_guard(tmp_path):
    source = """
        import multiprocessing
        import skde

        class Diverged(Exception):
            pass

        def shifted(centre):
            return lambda x: ((x - centre) ** 2).sum()

        def fragile(x):
            print("from a worker")
            raise Diverged

        options = dict(bounds=[(-5, 5)] * 2, strategy="auto", workers=2, rng=0)
        print(skde.differential_evolution(shifted(2), **options).x.round(4))
        try:
            skde.differential_evolution(fragile, maxfev=1, **options)
        except Diverged:
            print(multiprocessing.active_children())
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(source))
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("[2. 2.]\nfrom a worker\n[]\n", "")


@posix_only
def test_what_a_pools_initializer_set_up_is_seen(tmp_path):
    source = """
        import multiprocessing
        from joblib.externals import loky
        import skde

        centre = 0

        def set_up():
            global centre
            centre = 2

        def objective(x):
            return ((x - centre) ** 2).sum()

        def solve(workers):
            options = dict(strategy="auto", maxfev=300, rng=0, workers=workers)
            print(abs(skde.differential_evolution(objective, [(-5, 5)], **options).x.round(2)))

        with multiprocessing.get_context("fork").Pool(1, set_up) as pool:
            solve(pool.map)
        with loky.ProcessPoolExecutor(1) as executor:  # its workers cannot import this script
            solve(executor)
    """
    with script(tmp_path, source) as process:
        assert process.communicate(timeout=120)[0] == "[2.]\n[0.]\n"


@posix_only
def test_a_program_without_a_console_has_workers(tmp_path):
    source = """
        import pathlib, skde

        def talkative(x):
            print(x, flush=True)
            return x[0]

        result = skde.differential_evolution(talkative, [(1, 2)], workers=2, maxfev=9, timeout=60)
        pathlib.Path("done").write_text(str(result.nfev))
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(source))
    subprocess.run(f"{sys.executable} script.py <&- >&- 2>&-", shell=True, cwd=tmp_path, timeout=90)
    assert (tmp_path / "done").read_text() == "9"


@posix_only
def test_ctrl_c_acts_at_once_saves_and_leaves_no_process(tmp_path):
    with script(tmp_path, STUCK.format(spin=False)) as process:
        wait_until(lambda: len(marked_pids(tmp_path)) == 4)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        errors = process.communicate(timeout=60)[1]
    assert errors.count("Traceback") == 1
    assert "KeyboardInterrupt\nskde: the best of 1 points so far has fun=0.5." in errors
    assert (tmp_path / "run").exists()
    wait_until(lambda: not any(map(is_running, marked_pids(tmp_path))))


@posix_only
def test_killing_the_parent_leaves_no_process(tmp_path):
    with script(tmp_path, STUCK.format(spin=sys.platform == "linux")) as process:
        wait_until(lambda: len(marked_pids(tmp_path)) == 4)
        process.kill()
        try:
            wait_until(lambda: not any(map(is_running, marked_pids(tmp_path))), 20)
        finally:
            for pid in filter(is_running, marked_pids(tmp_path)):
                os.kill(pid, signal.SIGKILL)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a terminal, stty and the C library")
def test_a_guarded_script_on_a_terminal_runs_with_globals_that_cannot_be_pickled(tmp_path):
    source = """
        import ctypes, fcntl, subprocess, sys, termios, threading

        LOCK, C = threading.Lock(), ctypes.CDLL(None)

        def objective(x):
            subprocess.run(["stty", "echo"], stdin=sys.stdout, check=True)
            with LOCK:
                return C.abs(int(x[0]))

        if __name__ == "__main__":
            import skde

            fcntl.ioctl(0, termios.TIOCSCTTY)
            options = dict(strategy="jde", x0=[-7], workers=2, maxfev=2)
            result = skde.differential_evolution(lambda x: objective(x), [(-99, -7)], **options)
            sys.exit(int(result.fun))
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(source))
    near, far = os.openpty()
    with open(near, "rb"), open(far, "wb") as terminal:
        ends = {"stdin": terminal, "stdout": terminal, "stderr": subprocess.PIPE}
        command = [sys.executable, "script.py"]
        done = subprocess.run(command, cwd=tmp_path, start_new_session=True, timeout=120, **ends)
    assert (done.returncode, done.stderr) == (7, b"")


@posix_only
@pytest.mark.parametrize("threads", [True, False])
def test_a_timed_point_sees_an_initializers_data_and_native_threads(threads, tmp_path):
    """Without such threads the child is forked, so the initializer may hold what no pickle can."""
    source = f"""
        import _thread, multiprocessing, os, queue
        os.environ["OPENBLAS_NUM_THREADS"] = "2"  # its threads are no obstacle
        import skde

        centre = requests = None

        def answer():
            while True:
                requests.get().put(centre)

        def set_up(shared):
            global centre, requests
            centre = getattr(shared, "value", shared)
            if {threads}:
                requests = queue.SimpleQueue()
                _thread.start_new_thread(answer, ())  # as a compiled library would

        def objective(x):
            if requests is None:
                return centre
            requests.put(reply := queue.SimpleQueue())
            return reply.get()

        if __name__ == "__main__":
            spawn = multiprocessing.get_context("spawn")
            with spawn.Pool(1, set_up, [2 if {threads} else spawn.Value("i", 2)]) as pool:
                options = dict(workers=pool, timeout=20, maxfev=3, strategy="auto")
                print(skde.differential_evolution(objective, [(0, 1)], **options).fun)
    """
    with script(tmp_path, source) as process:
        assert process.communicate(timeout=120) == ("2.0\n", "")
