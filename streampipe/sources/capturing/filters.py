"""Socket filters: the classic BPF programs that choose packets, and cut them, in the kernel."""

import ctypes
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_uint, c_void_p
from functools import cache

from streampipe.errors import OptionError, StreampipeError

_SO_ATTACH_FILTER = _SO_GET_FILTER = 26
_MOST_INSTRUCTIONS = 4096
_INSTRUCTION = struct.Struct("HBBI")  # operation, jump if true, jump if false, operand
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_PACKET_TYPE, _HARDWARE_TYPE = 0xFFFFF004, 0xFFFFF01C  # the kernel answers loads from here
_OUTGOING, _LOOPBACK = 4, 772
_DLT_ETHERNET, _DLT_RAW, _DLT_COOKED, _DLT_COOKED2 = 1, 12, 113, 276
_NOT_UP = b"not up"  # from pcap_statustostr(PCAP_ERROR_IFACE_NOT_UP)

SKIP_LOOPBACK_COPIES = b"".join(
    _INSTRUCTION.pack(*instruction)
    for instruction in [
        (_LOAD, 0, 0, _PACKET_TYPE),
        (_JUMP_IF_EQUAL, 0, 3, _OUTGOING),
        (_LOAD, 0, 0, _HARDWARE_TYPE),
        (_JUMP_IF_EQUAL, 0, 1, _LOOPBACK),
        (_RETURN, 0, 0, 0),
    ]
)
"""Goes before a program. Loopback shows each packet twice: as it leaves and as it arrives."""


class _Program(ctypes.Structure):
    _fields_ = (("length", c_uint), ("instructions", c_void_p))


def keep_first(size: int) -> bytes:
    """The program that takes `size` bytes of every packet. With 0 it takes no packet."""
    return _INSTRUCTION.pack(_RETURN, 0, 0, size)


def attach(capture: socket.socket, program: bytes) -> None:
    held = ctypes.create_string_buffer(program, len(program))
    where = struct.pack("HP", len(program) // _INSTRUCTION.size, ctypes.addressof(held))
    capture.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)


def check_syntax(expression: str, cooked: bool) -> None:
    """Needs no permission. Without libpcap it passes, since a config may be checked elsewhere."""
    if pcap := _libpcap():
        handle = c_void_p(pcap.pcap_open_dead(_DLT_COOKED2 if cooked else _DLT_ETHERNET, 65535))
        try:
            with _compiled(pcap, handle, expression, netmask=0):
                pass
        finally:
            pcap.pcap_close(handle)


def compile_for(interface: str, expression: str, snap_length: int, cooked: bool) -> bytes | None:
    """The program that tcpdump would have the kernel run, or None until the interface is up.

    Only for a live handle does libpcap allow for stripped VLAN tags and link headers. So it opens
    one for a moment, and the program is read back from that handle's socket. It will not
    open a link that is down, for which one with the same headers may stand in.
    """
    if not (pcap := _libpcap()):
        raise StreampipeError("a filter needs libpcap: install the package libpcap0.8 or libpcap")
    name, problem = interface.encode(), ctypes.create_string_buffer(256)
    for link in (name, b"any" if cooked else b"lo"):
        if handle := c_void_p(pcap.pcap_open_live(link, snap_length, 0, 1, problem)):
            break
        if _NOT_UP not in problem.value:
            raise StreampipeError(f"cannot compile the filter: {problem.value.decode()}")
    else:
        return None
    try:
        if cooked and pcap.pcap_datalink(handle) == _DLT_COOKED:
            pcap.pcap_set_datalink(handle, _DLT_COOKED2)  # where offered, for `ifindex`
        suitable = (_DLT_RAW, _DLT_COOKED, _DLT_COOKED2) if cooked else (_DLT_ETHERNET,)
        network, netmask = c_uint(), c_uint()
        pcap.pcap_lookupnet(name, byref(network), byref(netmask), problem)
        with _compiled(pcap, handle, expression, netmask.value) as program:
            usable = pcap.pcap_datalink(handle) in suitable
            if usable and pcap.pcap_setfilter(handle, byref(program)) == 0:
                attached = _attached_to(pcap.pcap_fileno(handle))
                if len(attached) == program.length * _INSTRUCTION.size:
                    return attached
        raise OptionError(
            "filter",
            f"the kernel cannot run it on {interface}. Simplify it, or read `tcpdump -U -w -` "
            "with the pcap source.",
        )
    finally:
        pcap.pcap_close(handle)


@contextmanager
def _compiled(
    pcap: ctypes.CDLL, handle: c_void_p, expression: str, netmask: int
) -> Iterator[_Program]:
    program = _Program()
    if pcap.pcap_compile(handle, byref(program), expression.encode(), 1, c_uint(netmask)):
        problem = pcap.pcap_geterr(handle).decode(errors="replace")
        raise OptionError("filter", f"{problem}. It takes tcpdump's syntax: see man pcap-filter.")
    try:
        yield program
    finally:
        pcap.pcap_freecode(byref(program))


def _attached_to(descriptor: int) -> bytes:
    # This option's length counts instructions, not bytes, which `socket.getsockopt` cannot take.
    program = ctypes.create_string_buffer(_MOST_INSTRUCTIONS * _INSTRUCTION.size)
    count = c_int(_MOST_INSTRUCTIONS)
    getsockopt = ctypes.CDLL(None).getsockopt
    failed = getsockopt(descriptor, socket.SOL_SOCKET, _SO_GET_FILTER, program, byref(count))
    return b"" if failed else program.raw[: count.value * _INSTRUCTION.size]


@cache
def _libpcap() -> ctypes.CDLL | None:
    for name in ("libpcap.so.1", "libpcap.so.0.8", "libpcap.so"):
        try:
            pcap = ctypes.CDLL(name)
        except OSError:
            continue
        pcap.pcap_open_dead.restype = pcap.pcap_open_live.restype = c_void_p
        pcap.pcap_geterr.restype = c_char_p
        return pcap
    return None
