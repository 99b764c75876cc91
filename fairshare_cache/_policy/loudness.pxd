cimport cython

from .records cimport Holder


@cython.final
cdef class Loudness:
    cdef public list loud
    cdef public double weight
    cdef public long long period
    cdef public Py_ssize_t left
    cdef public object stored, quiet
    cdef public dict candidates

    @cython.locals(left=Py_ssize_t)
    cdef Py_ssize_t count(self, Holder tenant, size) except -1

    cdef forget(self, Holder tenant)
