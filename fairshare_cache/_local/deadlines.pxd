cimport cython

from .records cimport Entry


@cython.final
cdef class Deadlines:
    cdef public list _heap, _draining
    cdef public long long _serial, live

    cdef add(self, Entry entry)
    cdef cancel(self, list item)

    @cython.locals(heap=list)
    cdef Entry due(self, now)
