cimport cython

from .._backend cimport Call
from .scope cimport Scope


cdef class Flight(Call):
    cdef public object pin, tenant
    cdef public Scope scope
    cdef public bint current


@cython.final
cdef class Flights(dict):
    cpdef retire(self, Flight flight)
