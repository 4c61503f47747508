"""The MessagePack-RPC server that UHD's simulator imports, and that Debian does not package."""

import msgpack

RESPONSE = 1


class RPCServer:
    def __init__(self, pack_params=None, unpack_params=None):
        pass

    def __call__(self, connection, address):
        self.client_host = address[0]
        requests = msgpack.Unpacker()
        while data := connection.recv(65536):
            requests.feed(data)
            for _, number, method, arguments in requests:
                try:
                    error, result = None, getattr(self, method)(*arguments)
                except Exception as failure:
                    error, result = str(failure), None
                connection.sendall(msgpack.packb([RESPONSE, number, error, result]))
