cimport cython

from .ghosts cimport Batch, Ghosts
from .marking cimport Marking
from .records cimport Tenant, Page, Room

cdef Py_ssize_t QUIET, LOUD, SCANNING_AFTER


cdef class Doorway(Room):
    cdef public Page first, last

    cdef add(self, Page page, long long time)
    cdef remove(self, Page page)
    cdef Page evict(self, Tenant requester)


@cython.final
cdef class Loudness:
    cdef public list loud
    cdef public double weight
    cdef public long long period
    cdef public Py_ssize_t left
    cdef public object stored, quiet
    cdef public dict candidates

    cdef forget(self, Tenant tenant)


@cython.final
cdef class Rooms:
    cdef public dict ghost_of
    cdef public list ghosts, all
    cdef public tuple[Doorway, ...] doorways
    cdef public tuple[Marking, ...] proven
    cdef public Loudness loudness
    cdef public long long time
    cdef public double capacity, least

    @cython.locals(doorway=Doorway, ghost=Batch, side=Py_ssize_t, is_scanning=bint, left=Py_ssize_t)
    cdef Doorway place(self, Page page, long long entries)

    @cython.locals(room=Doorway, oldest=Page, own=Marking)
    cdef Page evict(self, Tenant requester, Doorway bound_for, long long entries)

    @cython.locals(room=Room, fullest=Room, most=double, excess=double)
    cdef Room fullest(self, Room but)

    @cython.locals(doorway=Doorway, marking=Marking)
    cdef prove(self, Page page)

    cdef change_side(self, Tenant tenant)

    @cython.locals(taker=Room, giver=Room, across=double)
    cdef _learn(self, Batch ghost, Py_ssize_t side, size, long long entries)


cdef _move(Room giver, Room taker, double amount)
