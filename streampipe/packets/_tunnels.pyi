from typing import Any

from numpy.typing import NDArray

def enter(
    data: memoryview,
    bodies: NDArray[Any],
    proto: NDArray[Any],
    dst_port: NDArray[Any],
    ip_in_ip: bool,
    gre: bool,
    vxlan_ports: NDArray[Any],
    start: NDArray[Any],
    captured: NDArray[Any],
    length: NDArray[Any],
    link: NDArray[Any],
    tunnel_id: NDArray[Any],
) -> int: ...
