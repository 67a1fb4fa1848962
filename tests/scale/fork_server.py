"""Imports jaxeeg once, and forks a process for each request. Importing takes longer than most of the runs do.

A request is a line of JSON: {"poll": pid}, or what to run. The answer is the exit status, or the new process's id.
"""

import fcntl
import importlib
import json
import os
import signal
import socket
import struct
import sys

from jaxeeg import cli

PRELOADED = (
    "jaxeeg.jobs.pretrain.run",
    "jaxeeg.jobs.finetune.run",
    "jaxeeg.jobs.evaluate",
    "orbax.checkpoint",
    "tests.scale.hooks",
)


def raise_loopback():
    set_flags, up = 0x8914, 1  # SIOCSIFFLAGS and IFF_UP
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))


def serve():
    """Returns in each new process, with its request."""
    alive = set()
    for line in sys.stdin:
        request = json.loads(line)
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            alive.discard(ended)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif answer := os.fork():
            alive.add(answer)
        else:
            return request
        print(json.dumps(answer), flush=True)
    for pid in alive:
        os.kill(pid, signal.SIGKILL)
    sys.exit()


def become(request):
    import jax

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    output = os.open(request["output"], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background inherits it ignored
    os.environ.update(request["environment"])
    jax.config.update("jax_num_cpu_devices", request["devices"])
    for name, *arguments in request["hooks"]:
        getattr(sys.modules["tests.scale.hooks"], name)(*arguments)
    if request["arguments"]:
        sys.argv = ["jaxeeg", *request["arguments"]]
        cli.main()


if __name__ == "__main__":
    if "--isolated" in sys.argv:
        raise_loopback()
    cli.terminal.set_up()  # as in the command, this comes before the libraries load
    for module in PRELOADED:
        importlib.import_module(module)
    become(serve())
