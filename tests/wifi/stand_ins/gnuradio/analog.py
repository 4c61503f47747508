from gnuradio.gr import Block

GR_GAUSSIAN = 201


def fastnoise_source_c(kind, amplitude):
    return Block()
