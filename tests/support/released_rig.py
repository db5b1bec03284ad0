"""A lab's program written against release 0.1. It runs under that release, and under today's code.

`control ENDPOINT` drives an oven, trips and resets it; `store FILE` pickles a controller.
"""

import json
import pickle
import subprocess
import sys

from protocol import Link

SETTINGS = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "u_safe": 5, "x_scale": 2, "x_max": 80}


def heat(step, ticks, x=20.0):
    for _ in range(ticks):
        x += 0.05 * (20 - x) + 0.04 * step([x], [50.0])[0]
    return x


def ofuctl(*arguments):
    command = [sys.executable, "-P", "-m", "controller_service.cli", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def control(endpoint):
    with Link(endpoint, "oven", timeout=60, **SETTINGS) as link:
        link.wait(60)
        seen = {"resumed": link.resumed, "x": heat(link.step, 300), "mode": link.mode}
        seen["too_hot"] = [link.step([95.0], [50.0])[0], link.mode]
        seen["cooled"] = [link.step([seen["x"]], [50.0])[0], link.mode]
        seen["status"] = ofuctl("status", "--connect", endpoint)
        ofuctl("reset", "oven", "--connect", endpoint)
        seen["after_reset"] = [heat(link.step, 100, seen["x"]), link.mode]
    return seen


def store(path):
    from controller_service import Controller

    controller = Controller(**SETTINGS)
    x = heat(controller.step, 300)
    with open(path, "wb") as file:
        pickle.dump(controller, file)
    return {"x": x}


if __name__ == "__main__":
    print(json.dumps({"control": control, "store": store}[sys.argv[1]](sys.argv[2])))
