cimport cython

cdef long long LARGEST_BATCH


@cython.final
cdef class Batch:
    cdef public Ghosts ghosts
    cdef public long long start, end
    cdef public list hashes


@cython.final
cdef class Ghosts:
    cdef public dict by_hash
    cdef public bint of_doorway
    cdef public object random, batches
    cdef public long long evictions, listed, returned
    cdef public Batch filling

    @cython.locals(batch=Batch, key_hash=object)
    cdef add(self, key, long long entries)

    @cython.locals(live=cython.longlong)
    cdef bint _has_too_many(self, long long entries) except -1

    @cython.locals(batch=Batch)
    cdef _forget_oldest(self, long long entries)
