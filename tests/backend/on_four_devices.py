"""Run by test_devices in a process with four virtual devices. It prints what ran where, and the answers."""

import json
import sys

import jax

import eqjax
from eqjax.backend import devices
from eqjax.backend.programs import Program

ran, compiled = [], []
run, lower = Program._run, Program.lower


def recording_run(program, batch, arrays, static):
    if batch is not None:
        device = devices.chosen_device() or jax.local_devices()[0]
        ran.append({"name": program.__name__, "device": device.id, "width": batch.width, "count": int(arrays[-1])})
    return run(program, batch, arrays, static)


def recording_lower(program, call, device):
    compiled.append([f"{program.__name__} {call}", (device or jax.local_devices()[0]).id])
    return lower(program, call, device)


if __name__ == "__main__":
    Program._run, Program.lower = recording_run, recording_lower
    answer = eval(sys.argv[1], {"eqjax": eqjax})
    print(json.dumps({"answer": answer, "ran": ran, "compiled": compiled}))
