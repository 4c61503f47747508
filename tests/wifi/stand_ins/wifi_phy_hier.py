from gnuradio.gr import STREAM, Block

_CHECKSUM_BYTES = 4


def wifi_phy_hier(bandwidth, encoding, frequency):
    print(f"MAPPER: encoding: {encoding}")
    phy = Block()
    phy.handlers["mac_in"] = lambda message: phy.emit(STREAM, message[1])
    phy.handlers[STREAM] = lambda frame: phy.emit("mac_out", ({}, frame[:-_CHECKSUM_BYTES]))
    return phy
