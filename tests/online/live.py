"""A second process that stands in for the amplifier and the stimulus program."""

import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import tests.online.loopback  # noqa: F401

ROOT = Path(__file__).resolve().parents[2]


class Amplifier:
    def __init__(self, process, name):
        self.process, self.names = process, (name, f"{name}-markers")

    def start(self):
        self.process.stdin.write("\n")
        self.process.stdin.flush()


@contextmanager
def amplifier(path, fault="none"):
    name = f"test-{uuid.uuid4().hex}"
    command = [sys.executable, "-m", "tests.online.amplifier", str(path), name, fault]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, text=True) as process:
        try:
            yield Amplifier(process, name)
        finally:
            process.kill()
