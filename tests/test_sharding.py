"""Several devices and several processes give the single-device answer."""

import ipaddress
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def launch(*arguments):
    command = [sys.executable, "-m", "tests.sharded", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=600)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    finish(launch())


@pytest.mark.thorough
def test_two_processes_over_loopback():
    try:
        addresses = [found[4][0] for found in socket.getaddrinfo(socket.gethostname(), None)]
    except OSError:
        addresses = []
    if not (addresses and all(ipaddress.ip_address(a).is_loopback for a in addresses)):
        pytest.skip("JAX's collectives listen on the host name's address, which is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finish(launch(port, 0), launch(port, 1))
