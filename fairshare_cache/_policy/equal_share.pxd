from .records cimport Holder, Reserve


cdef class EqualShare(Reserve):
    cdef public Py_ssize_t holders
    cdef object _wanted, _room, _whole, _reconsider
    cdef dict _watched
    cdef list _largest

    cdef watch(self, Holder tenant)
