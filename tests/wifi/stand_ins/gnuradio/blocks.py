from gnuradio.gr import Block


def multiply_const_cc(factor):
    return Block()


def add_cc():
    return Block()
