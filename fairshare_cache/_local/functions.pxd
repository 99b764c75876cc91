cimport cython

from .._core.backend cimport Entries, Ticket
from .._policy.records cimport Tenant
from .contents cimport Entry, Scope
from .store cimport LocalTicket, Store

cdef object DISCARD, FAIL, HIT, LEAD, NEW, STALE, STORE, WAIT


cdef class LocalEntries(Entries):
    cdef public Store store
    cdef public Scope scope
    cdef public object instances, ages
    cdef dict _instance_scopes
    cdef Py_ssize_t _instance_position

    @cython.locals(entry=Entry, owner=Tenant)
    cpdef hit(self, key)

    @cython.locals(ticket=LocalTicket)
    cpdef Ticket ticket(self, call, key, pin, tags)

    @cython.locals(ticket=LocalTicket, entry=Entry)
    cpdef claim_one(self, Ticket claiming)

    @cython.locals(ticket=LocalTicket, lease=LocalTicket)
    cpdef finish_one(self, Ticket finishing)

    @cython.locals(ticket=LocalTicket, tenant=Tenant)
    cpdef count(self, Ticket counting, bint hit)
