cimport cython

from .records cimport Holder, Page, Reserve, Room


cdef class Marking(Room):
    cdef public object random, spent, unvisited
    cdef public long long phase, stale
    cdef public list clocks, unsorted
    cdef public Reserve default_reserve

    cdef charge(self, Holder tenant, size)
    cdef add(self, Page page)

    @cython.locals(moved=Page, boundary=Py_ssize_t)
    cdef mark(self, Page page)

    @cython.locals(moved=Page)
    cdef remove(self, Page page)

    @cython.locals(exposed=Holder)
    cdef Page evict(self, Holder requester)

    @cython.locals(victim=Page)
    cdef Page evict_own(self, Holder tenant)

    cdef Page evict_at_limit(self, Holder tenant)
    cpdef end_phase(self, Holder requester=*)
    cdef reconsider(self, Holder tenant)
    cdef join(self, Holder tenant)
    cdef leave(self, Holder tenant)

    @cython.locals(tenant=Holder, victim=Page, clock=double, index=Py_ssize_t, left=Py_ssize_t)
    cdef Page _evict_least(self)

    cdef _note_stale(self)

    @cython.locals(tenant=Holder)
    cdef _catch_up(self, Py_ssize_t most, Holder requester)

    cdef _visit(self, Holder tenant, Holder requester)
    cdef _unmark(self, Holder tenant, double start)
    cdef _wind_clock(self, Holder tenant, double start)
    cdef _queue(self, Holder tenant)
