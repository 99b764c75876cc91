cimport cython

from .marking cimport Marking
from .records cimport Tenant, Page, Room
from .rooms cimport Doorway, Rooms

cdef Py_ssize_t QUIET, BURSTS_PER_CACHE


cdef class Policy:
    cdef public object random, capacity, used, protected
    cdef public dict tenants
    cdef public Rooms rooms
    cdef public bint automatic, needs_every_hit
    cdef public long long count

    cdef room_for(self, Tenant tenant)

    @cython.locals(doorway=Doorway, time=cython.longlong, victim=Page)
    cpdef list admit(self, Page page, Page old=*)

    cdef bint is_in_burst(self, Page page) except -1
    cpdef hit(self, Page page)

    @cython.locals(room=Room)
    cpdef remove(self, Page page)

    @cython.locals(room=Room)
    cpdef evict(self)

    cdef forget(self, Tenant tenant)
    cpdef adopt(self, Page page, Doorway doorway=*, long long time=*)
    cdef Page _lose(self, Page page)
    cdef _cover_reserve(self, Tenant tenant)
    cdef Page _evict_at_limit(self, Tenant tenant)
