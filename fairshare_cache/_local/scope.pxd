cimport cython

from .records cimport Entry


@cython.final
cdef class Scope:
    cdef public object token, name
    cdef public Scope function
    cdef public dict members, due
    cdef public long long entries, hits, misses

    cdef add(self, Entry entry)
    cdef remove(self, Entry entry)
