"""gRPC's channel options, with the reason for each."""

import math

from rkrp_runtime.machine import SMALL_BUDGET_BYTES

Options = list[tuple[str, int | str]]

_WINDOW_BYTES = 16 << 20
"""The flow-control window: the bytes that one call may have in flight. At 80 ms a round trip, this carries
over a gigabit a second."""
_SMALLEST_WINDOW_BYTES = 1 << 20
"""The least window for a process that is short of memory. It is a judgement between memory and throughput."""

_BULK: Options = [
    # A chunk crosses in one frame and is read in few system calls.
    ("grpc.http2.max_frame_size", 2**24 - 1),
    ("grpc.experimental.tcp_read_chunk_size", 1 << 20),
    ("grpc.experimental.tcp_max_read_chunk_size", 4 << 20),
]

_KEEPALIVE: Options = [
    # Finds a peer that vanished without closing its socket, slowly enough to spare one that is only busy.
    ("grpc.keepalive_time_ms", 15_000),
    ("grpc.keepalive_timeout_ms", 45_000),
    ("grpc.http2.ping_timeout_ms", 45_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]

_CHANNEL: Options = [
    *_BULK,
    *_KEEPALIVE,
    # A peer that comes back is found within a second, and a new channel inherits no old backoff.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # Despite its name, the time allowed for connecting.
    ("grpc.min_reconnect_backoff_ms", 5000),
]


def channel(server_name: str | None, proxy: str | None, budget_bytes: float = math.inf) -> Options:
    """Return the options for a channel to a peer that must prove `server_name`, through the URL `proxy`.

    A caller reads as fast as it can, so gRPC's bandwidth-delay probe is left to fit the window to the link.
    That can buffer a hundred megabytes, so a caller with a small memory budget does without it.
    """
    window = [_window(budget_bytes), ("grpc.http2.bdp_probe", int(budget_bytes >= SMALL_BUDGET_BYTES))]
    # http_proxy would otherwise be honoured even for loopback.
    route: Options = [("grpc.http_proxy", proxy)] if proxy else [("grpc.enable_http_proxy", 0)]
    return [
        *_CHANNEL,
        *window,
        *route,
        *([("grpc.ssl_target_name_override", server_name)] if server_name else []),
    ]


def server(budget_bytes: float) -> Options:
    """Return the options for a server with this memory budget."""
    return [
        *_BULK,
        *_KEEPALIVE,
        _window(budget_bytes),
        # A server leaves calls waiting, and the probe would let each of them buffer hundreds of megabytes.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", 1000),
        # Two servers would otherwise share a port in silence.
        ("grpc.so_reuseport", 0),
    ]


def _window(budget_bytes: float) -> tuple[str, int]:
    """Return the option for the window, which shrinks in proportion to a small budget."""
    window_bytes = _WINDOW_BYTES * min(budget_bytes / SMALL_BUDGET_BYTES, 1)
    return "grpc.http2.lookahead_bytes", max(int(window_bytes), _SMALLEST_WINDOW_BYTES)
