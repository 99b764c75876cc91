cimport cython

from .ghosts cimport Ghosts


# Newcomers form chains as long as the cache. The trashcan bounds the C stack in whatever order they are freed.
@cython.trashcan(True)
cdef class Page:
    cdef public object key, size, stamp
    cdef public Tenant owner
    cdef public long long index
    cdef public Page ahead, behind, older, younger


cdef class Reserve:
    cdef public object amount
    cdef public bint shared

    cdef watch(self, Tenant tenant)
    cdef Tenant next_exposed(self)


@cython.final
cdef class Tenant:
    cdef public object stamp, timed_stamp, name, fixed, limit, size, proven, stored
    cdef public Reserve reserve
    cdef public list pages
    cdef public tuple queued
    cdef public Page oldest, newest
    cdef public Py_ssize_t count, unmarked, drawn_from
    cdef public int side
    cdef int _hash
    cdef public long long phase, stores_since_proof, period
    cdef public double clock
    cdef public int credit
    cdef public bint is_named
    cdef public long long hits, misses, evictions, evicted_by_others
    cdef public long long expirations, refusals, refreshes, refresh_failures

    cpdef empty(self)
    cpdef revoke_stamps(self)


cdef class Room:
    cdef public Ghosts ghosts
    cdef public object size
    cdef public double target

    cdef Page evict(self, Tenant requester)
    cdef remove(self, Page page)
