cimport cython

from .records cimport Tenant, Page, Reserve, Room


cdef class Marking(Room):
    cdef public object random, spent, unvisited
    cdef public long long phase, stale
    cdef public list clocks, unsorted
    cdef public Reserve default_reserve

    cdef charge(self, Tenant tenant, size)
    cdef add(self, Page page)

    @cython.locals(moved=Page, boundary=Py_ssize_t)
    cdef mark(self, Page page)

    @cython.locals(moved=Page)
    cdef remove(self, Page page)

    @cython.locals(exposed=Tenant)
    cdef Page evict(self, Tenant requester)

    @cython.locals(victim=Page)
    cdef Page evict_own(self, Tenant tenant)

    cdef Page evict_at_limit(self, Tenant tenant)
    cpdef end_phase(self, Tenant requester=*)
    cdef reconsider(self, Tenant tenant)
    cdef join(self, Tenant tenant)
    cdef leave(self, Tenant tenant)

    @cython.locals(tenant=Tenant, victim=Page, clock=double, draw=double)
    @cython.locals(unmarked=Py_ssize_t, index=Py_ssize_t, left=Py_ssize_t)
    cdef Page _evict_least(self)

    cdef _note_stale(self)

    @cython.locals(tenant=Tenant)
    cdef _catch_up(self, Py_ssize_t most, Tenant requester)

    cdef _visit(self, Tenant tenant, Tenant requester)
    cdef _unmark(self, Tenant tenant, double start)
    cdef _wind_clock(self, Tenant tenant, double start)
    cdef _queue(self, Tenant tenant)
