"""A plain asyncio UDP receiver that parses JSON. On SIGINT it prints how many records it took."""

import asyncio
import signal
import socket
import sys

import orjson


class Counting(asyncio.DatagramProtocol):
    records = 0

    def datagram_received(self, data, address):
        orjson.loads(data)
        self.records += 1


async def main(port: int, buffer_bytes: int) -> None:
    loop, stopped = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGINT, stopped.set)
    transport, protocol = await loop.create_datagram_endpoint(Counting, ("127.0.0.1", port))
    transport.max_size = 65535  # the default of 256 KiB costs it an mmap for each datagram
    listener = transport.get_extra_info("socket")
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes // 2)  # Linux doubles it
    await stopped.wait()
    print(protocol.records)


asyncio.run(main(int(sys.argv[1]), int(sys.argv[2])))
