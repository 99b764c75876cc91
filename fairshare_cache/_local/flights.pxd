cimport cython

from .._core.backend cimport Ticket
from .scope cimport Scope


@cython.final
cdef class Flight(Ticket):
    cdef public object tenant, old, takeovers, overdue_at
    cdef public Scope scope
    cdef public bint current


@cython.final
cdef class Flights(dict):
    cpdef retire(self, Flight flight)
