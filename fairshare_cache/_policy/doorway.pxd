from .records cimport Holder, Page, Room


cdef class Doorway(Room):
    cdef public Page first, last

    cdef add(self, Page page, long long time)
    cdef remove(self, Page page)
    cdef Page evict(self, Holder requester)
