cimport cython


@cython.trashcan(True)
cdef class Call:
    cdef public object key, tags, value, steps, crowd, thread, loop, marker
    cdef public Call leader, outer
    cdef public bint refreshes, running, ended

    cpdef Call end(self)
    cpdef claim(self)
    cpdef keep(self, value, waiters)
    cpdef unlist(self)


cdef class Entries:
    cdef public object driver, token, ttl, takeover_after

    cpdef Call call(self, key, pin, tags)
