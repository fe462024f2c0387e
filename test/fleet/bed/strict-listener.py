"""Joins as Java does, with IP_MULTICAST_ALL off, and prints the source and TTL of each datagram. Arguments: group, port, interface."""
import socket
import struct
import sys

IP_RECVTTL, IP_MULTICAST_ALL = 12, 49
group, port, interface = sys.argv[1:]
listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
listener.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
listener.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
listener.bind(("", int(port)))
request = struct.pack("4s4si", socket.inet_aton(group), bytes(4), socket.if_nametoindex(interface))
listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
print("joined", flush=True)
while True:
    _, [(_, _, ttl)], _, (source, _) = listener.recvmsg(65535, 64)
    print(source, ttl[0], flush=True)
