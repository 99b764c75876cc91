cdef class Binder:
    cdef public object _bound_type, _unbound, _wrapper
