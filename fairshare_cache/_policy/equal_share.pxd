from .records cimport Tenant, Reserve


cdef class EqualShare(Reserve):
    cdef public Py_ssize_t holders
    cdef object _wanted, _room, _whole
    cdef readonly dict _watched
    cdef readonly list _this_lap, _next_lap
    cdef tuple _last

    cdef watch(self, Tenant tenant)
    cdef Tenant next_exposed(self)
    cdef bint _starts_with_exposed(self, list lap) except -1
