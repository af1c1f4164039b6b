"""Shared memory between processes of one user on one Linux host.

Nothing is ever opened by a name that a peer gave. An authenticated gRPC call yields an invitation to a Unix
socket (`listeners`). Messages, called notes, and file descriptors travel on that socket (`connections`), and
a descriptor is mapped only if its file cannot shrink (`regions`). Neither the memory nor the socket has a
name in a file system, so neither outlives its processes. The exception is a second socket, which a server
makes if it is given a folder (`socket_files`).
"""
