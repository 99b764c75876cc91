cimport cython


cdef class Lane:
    cdef public object name, waiters, reserve, limit
    cdef public tuple rank
    cdef public long long running, turn


@cython.final
cdef class Turns:
    cdef public object free, spare
    cdef dict ranks
    cdef long long turns_given

    cpdef bint may_start(self, Lane lane) except -1

    @cython.locals(lane=Lane, best=tuple)
    cpdef next_waiter(self)

    cpdef start(self, Lane lane)
    cpdef stop(self, Lane lane)
    cpdef enqueue(self, Lane lane, waiter)
    cpdef dequeue(self, Lane lane, waiter)
    cdef _rank(self, Lane lane)
