"""Shared memory between processes of one user on one Linux host.

Nothing is ever opened by a name that a peer gave. An authenticated gRPC call yields an invitation to a Unix
socket (`listeners`), notes and descriptors travel on that (`connections`), and a descriptor is mapped only
if it cannot shrink (`regions`). None of it has a name in a file system, so
none of it outlives its processes.
"""
