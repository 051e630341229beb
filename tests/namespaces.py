"""A network namespace with a veth pair, where a test can send and capture and disturb nothing.

Import the fixture `namespace`. What is sent into `SENDING` arrives on `CAPTURING`. Neither has an
address, and IPv6 is off, so the link is silent otherwise.
"""

import ctypes
import os
import shutil
import socket
import subprocess
import uuid
from contextlib import contextmanager

import pytest

SENDING, CAPTURING = "send0", "wire0"
_CLONE_NEWNET = 0x40000000


class Namespace:
    def __init__(self):
        self.name = f"streampipe-{uuid.uuid4().hex[:12]}"
        self.prefix = ["ip", "netns", "exec", self.name]
        """Goes before a command that is to run inside."""

    def __enter__(self):
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        try:
            with self.entered(), open("/proc/sys/net/ipv6/conf/default/disable_ipv6", "w") as flag:
                flag.write("1")
            self.ip("link set lo up")
            self.add_pair()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        subprocess.run(["ip", "netns", "delete", self.name], check=True)

    def ip(self, command):
        arguments = ["ip", "-n", self.name, *command.split()]
        return subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout

    def add_pair(self):
        self.ip(f"link add {SENDING} type veth peer name {CAPTURING}")
        self.ip(f"link set {CAPTURING} up")
        self.ip(f"link set {SENDING} up")

    @contextmanager
    def entered(self):
        """Moves this thread inside. Sockets, threads and processes made meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as inside:
            _set_namespace(inside)
            try:
                yield self
            finally:
                _set_namespace(home)

    def sender(self, interface=SENDING):
        """A socket that sends whole Ethernet frames."""
        with self.entered():
            sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sender.bind((interface, 0))
        sender.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS: a new link's queue starts late
        return sender

    def send(self, frames, interface=SENDING):
        with self.sender(interface) as sender:
            for frame in frames:
                sender.send(frame)


def _set_namespace(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot change network namespace")


@pytest.fixture
def namespace():
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("a network namespace needs root and iproute2")
    with Namespace() as made:
        yield made
