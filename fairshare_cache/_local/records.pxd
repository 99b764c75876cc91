cimport cython

from .._policy.records cimport Holder, Page


@cython.final
cdef class Entry(Page):
    cdef public object value, scope
    cdef public list deadline


@cython.final
cdef class Tenant(Holder):
    cdef public int credit
    cdef public bint is_named
    cdef public long long hits, misses, evictions, evicted_by_others
    cdef public long long expirations, refusals, refreshes, refresh_failures
