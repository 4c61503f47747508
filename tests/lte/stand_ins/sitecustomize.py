"""Stands in for a kernel with SCTP, which many test machines lack."""

import socket

socket.IPPROTO_SCTP = socket.IPPROTO_TCP
