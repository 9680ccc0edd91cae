"""A slow solve that signals its own process: python long_run.py PATH SECONDS [SIGNAL CALL]."""

import os
import signal
import sys
import time

import numpy as np

import subgrad as sg

path, seconds, *stop = sys.argv[1:]
rng = np.random.default_rng(0)
G, h, calls = rng.normal(size=(200, 20)), rng.normal(size=200), 0


def largest(z):
    global calls
    calls += 1
    if stop and calls == int(stop[1]):
        os.kill(os.getpid(), getattr(signal, stop[0]))
    time.sleep(float(seconds))
    return (G @ z + h).max(), G[(G @ z + h).argmax()]


problem = sg.Problem(sg.oracle(largest, sg.Variable(20, -5, 5)))
earlier = sg.load_result(path) if os.path.exists(path) else None
result = problem.solve(warm_start=earlier, keep_cuts=True, checkpoint=path)
print(result.status, result.fun, calls)
