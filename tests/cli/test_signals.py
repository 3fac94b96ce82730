"""Batch jobs get killed."""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

LINE = "logdet a.nersc --kappa 0.08 --method paper --subtract 1,2 --noises 250 --json"


@pytest.fixture
def start(small, environment):
    processes = []

    def launch(line):
        with open("out", "w") as out, open("err", "w") as err:
            command = [sys.executable, "-m", "gpt_pz", *line.split()]
            processes.append(subprocess.Popen(command, env=environment, stdout=out, stderr=err))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.005)


def saved_noises(path):
    with np.load(path) as arrays:
        state = json.loads(arrays["header"].tobytes())["state"]
    return sum(group["done"] for group in state["groups"])


STOP_MIDWAY = """
import os, sys
from gpt_pz._cli.main import main
from gpt_pz._estimator.run import checkpoint
from gpt_pz._estimator.subtraction.fitted.sampler import FitSampler

checkpoint.SAVE_SECONDS, checkpoint.SAVE_FRACTION, measure = 0, 1e9, FitSampler.measure

def measure_and_signal(self, family, request, indices, accuracy):
    if 100 in indices:
        os.kill(os.getpid(), int(sys.argv[1]))
    return measure(self, family, request, indices, accuracy)

FitSampler.measure = measure_and_signal
sys.exit(main(sys.argv[2:]))
"""
"""The command, with a signal that comes at its hundredth noise however fast the machine is."""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_value_of_an_unbroken_one(python, command, number):
    run = python("-c", STOP_MIDWAY, int(number), *f"{LINE} --checkpoint c".split())
    status = run.returncode
    done = saved_noises("c")
    if number == signal.SIGKILL:
        assert status == -number
    else:
        record = json.loads(run.stdout)
        assert (status, record["partial"], record["noises"]) == (128 + number, True, done)
        assert run.stderr.endswith(f"{number.name} before its goal; saved in c\n")
    resumed, unbroken = command(f"{LINE} --checkpoint c").record, command(LINE).record
    assert 0 < done < resumed["noises"]
    assert (resumed["value"], resumed["error"]) == (unbroken["value"], unbroken["error"])


def test_a_long_run_shows_progress_and_its_result_so_far_without_a_checkpoint(start):
    process = start("logdet a.nersc b.nersc --kappa 0.13 --method paper --noises 100000")
    wait_for(lambda: re.search(rb"about [\d:]+ left", Path("err").read_bytes()), process)
    process.terminate()
    assert process.wait() == 128 + signal.SIGTERM
    (line,) = Path("out").read_text().splitlines()
    assert line.startswith("a.nersc") and "PARTIAL" in line
