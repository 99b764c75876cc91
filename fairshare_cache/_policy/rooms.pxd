cimport cython

from .doorway cimport Doorway
from .ghosts cimport Batch, Ghosts
from .loudness cimport Loudness
from .marking cimport Marking
from .records cimport Holder, Page, Room

cdef Py_ssize_t QUIET, LOUD, SCANNING_AFTER


@cython.final
cdef class Rooms:
    cdef public dict ghost_of
    cdef public list ghosts, all
    cdef public tuple[Doorway, ...] doorways
    cdef public tuple[Marking, ...] proven
    cdef public Loudness loudness
    cdef public long long time
    cdef public double capacity, least

    @cython.locals(doorway=Doorway, ghost=Batch, side=Py_ssize_t, barren=cython.longlong)
    cdef Doorway place(self, Page page, long long entries)

    @cython.locals(room=Doorway, oldest=Page, own=Marking)
    cdef Page evict(self, Holder requester, Doorway bound_for, long long entries)

    @cython.locals(room=Room, fullest=Room, size=double, most=double, excess=double)
    cdef Room fullest(self, Room but)

    @cython.locals(doorway=Doorway, marking=Marking)
    cdef prove(self, Page page)

    cdef change_side(self, Holder tenant)

    @cython.locals(taker=Room, giver=Room, across=double)
    cdef _learn(self, Batch ghost, Py_ssize_t side, size, long long entries)


cdef _move(Room giver, Room taker, double amount)
