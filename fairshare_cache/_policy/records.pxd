cimport cython

from .ghosts cimport Ghosts


# Newcomers form chains as long as the cache. The trashcan bounds the C stack in whatever order they are freed.
@cython.trashcan(True)
cdef class Page:
    cdef public object key, size, stamp
    cdef public Holder owner
    cdef public long long index
    cdef public Page ahead, behind, older, younger


cdef class Reserve:
    cdef public object amount
    cdef public bint shared

    cdef watch(self, Holder tenant)
    cdef Holder next_exposed(self)


cdef class Holder:
    cdef public object stamp, timed_stamp, name, fixed, limit, size, proven, stored
    cdef public Reserve reserve
    cdef public list pages
    cdef public tuple queued
    cdef public Page oldest, newest
    cdef public Py_ssize_t count, unmarked, drawn_from, side
    cdef public long long phase, barren, period
    cdef public double clock

    cpdef empty(self)
    cpdef revoke_stamps(self)


cdef class Room:
    cdef public Ghosts ghosts
    cdef public object size
    cdef public double target

    cdef Page evict(self, Holder requester)
    cdef remove(self, Page page)
