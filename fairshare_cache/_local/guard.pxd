from .contents cimport Contents
from .flights cimport Flights


cdef class Guarded:
    cdef public object lock, recorder
    cdef public Flights flights
    cdef public bint busy, damaged
    cdef public list postponed, listeners
    cdef public Contents contents
    cdef object __weakref__
