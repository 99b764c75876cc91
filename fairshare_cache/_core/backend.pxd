cimport cython


@cython.trashcan(True)
cdef class Ticket:
    cdef public object call, key, pin, tags, status, value, lease, old_until, outcome, result, listed, flight, news, item
    cdef public bint refreshes, runs_elsewhere, only_looks, has_queued, is_counted, takes_over
    cdef public Py_ssize_t waiters

    cdef set_up(self, call, key, pin, tags)


cdef class Entries:
    cdef public object driver, token, ttl, takeover_after

    cpdef Ticket ticket(self, call, key, pin, tags)
    cpdef claim_one(self, Ticket ticket)
    cpdef finish_one(self, Ticket ticket)
    cpdef count(self, Ticket ticket, bint hit)
