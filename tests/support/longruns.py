"""Problems, interruptions and comparisons for the tests of long and constrained runs."""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import psutil
from scipy.optimize import NonlinearConstraint

import skde

BOX = [(-5, 5)] * 3
SAMPLES = Path(__file__).parents[1] / "samples"
# screened takes milliseconds a point, so it has short runs of its own.
ALL_STRATEGIES = [name for name in skde.strategies.names() if name != "screened"]
# One of each way to shape batches: restarts, point by point, phases, local search, shrinking.
KINDS = ["auto", "best1bin", "ede", "mpdlsde", "lshade"]
SHORT = {"strategy": "jde", "population_size": 12, "maxiter": 12, "rng": 0}


def portable_bowl():
    """Return the bowl as a lambda, which spares workers the import of the tests."""
    return lambda x: ((x - 1) ** 2).sum(axis=0)


def bumpy(x):
    """Many minima, and a tilt so that no two are equal."""
    return (x**2 - 3 * np.cos(3 * x) + 0.3 * x).sum(axis=0)


def squared_length(x):
    return (x**2).sum(axis=0)


SHELL = NonlinearConstraint(squared_length, 4, 9)
SPHERE = NonlinearConstraint(squared_length, 4, 4)


def is_rechecking():
    """Tell whether a run, in any thread, is evaluating stored points again before it resumes."""
    stacks = map(traceback.walk_stack, sys._current_frames().values())
    return any(_is_check(frame.f_code) for stack in stacks for frame, _ in stack)


def _is_check(code):
    return "check_stored" in code.co_name and Path(code.co_filename).parent.name == "checkpoint"


class Recorder:
    """An objective that keeps its points and values, and raises `error` in call `fail_at`.

    The calls that check a checkpoint do not count.
    """

    def __init__(self, function=bumpy, fail_at=None, error=KeyboardInterrupt, pause=0.0):
        self.function, self.fail_at, self.error, self.pause = function, fail_at, error, pause
        self.points, self.values = [], []

    def __call__(self, x, *args):
        if is_rechecking():
            return self.function(x, *args)
        if len(self.values) == self.fail_at:
            raise self.error
        if self.pause:
            time.sleep(self.pause)
        self.points.append(x.copy())
        self.values.append(self.function(x, *args))
        return self.values[-1]


class Cargo:
    """A large argument that leaves a note in `folder` each time it is unpickled."""

    def __init__(self, folder):
        self.log, self.data = folder / "landings", np.ones(100_000)
        self.log.touch()

    def __reduce__(self):
        def land(log, data):
            with open(log, "a") as file:
                print(os.getpid(), file=file)
            return data

        return land, (str(self.log), self.data)

    def landings(self):
        return self.log.read_text().split()


def solve(func=bumpy, bounds=BOX, **options):
    """Run a short search, which `options` adjust."""
    return skde.differential_evolution(func, bounds, **SHORT | options)


def assert_same(result, expected):
    """Every field is equal, bit for bit."""
    np.testing.assert_equal(dict(result), dict(expected))


def read_header(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())


def edit_header(path, change):
    """Rewrite a checkpoint as another release might have written it."""
    with np.load(path) as file:
        members = dict(file)
    header = read_header(path)
    change(header)
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with open(path, "wb") as file:
        np.savez(file, **members)


def age_private_state(header):
    forgotten = {"class": "Forgotten", "fields": {}}
    header["search"]["strategy"] |= {"version": [0, 0], "state": forgotten}
    header["search"]["selection"]["state"] = forgotten


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def marked_pids(folder):
    """Return the processes that have made a file named after themselves in `folder`."""
    return [int(path.name) for path in folder.iterdir() if path.name.isdigit()]
