PMT_NIL = None


def intern(name):
    return name


def cons(car, cdr):
    return car, cdr


def cdr(pair):
    return pair[1]


def init_u8vector(length, items):
    if not isinstance(items, list):
        raise TypeError("init_u8vector(): incompatible function arguments")
    return bytes(items[:length])


def u8vector_elements(vector):
    return list(vector)
