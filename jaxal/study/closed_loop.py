def close_loop(*a):
    raise NotImplementedError
