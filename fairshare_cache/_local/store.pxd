cimport cython

from .._core.backend cimport Ticket
from .._policy.policy cimport Policy
from .._policy.records cimport Tenant
from .contents cimport Contents, Entry, Scope
from .roster cimport Roster

cdef int CREDIT
cdef bint COMPILED
cdef set STEADY_TYPES
cdef object ANYTHING


@cython.final
cdef class LocalTicket(Ticket):
    cdef public object tenant, old, takeovers, overdue_at
    cdef public Scope scope
    cdef public bint current


@cython.final
cdef class Store:
    cdef public object lock, recorder
    cdef public bint busy, damaged
    cdef public list postponed, listeners
    cdef public Contents contents
    cdef object __weakref__
    cdef public dict table, tenants, leases, lookalikes, unclaimed
    cdef public Policy policy
    cdef public Roster roster
    cdef public object getsizeof, timer

    @cython.locals(entry=Entry)
    cpdef Entry peek(self, key)

    @cython.locals(tenant=Tenant)
    cpdef bint note_hit(self, Entry entry) except -1

    @cython.locals(tenant=Tenant)
    cpdef miss(self, key, name)

    @cython.locals(entry=Entry, old=Entry, found=Entry, changing=bint, beaten=LocalTicket)
    cpdef Entry put(self, key, value, name, ttl, LocalTicket lease=*, tags=*, instead_of=*, bint touching=*, size=*)

    cpdef retire(self, LocalTicket lease)
    cdef _stamp(self, Entry entry)
    cdef _start_lifetime(self, Entry entry, key, ttl, old)
    cdef bint _clear_the_way(self, Entry entry, Entry old, name, now, instead_of, LocalTicket beaten) except -1

    @cython.locals(tenant=Tenant)
    cdef list _insert(self, Entry entry, Entry old, name, tags, instead_of, LocalTicket beaten)

    cdef list _replace(self, Entry old, Entry entry, tags, instead_of)
    cdef _check_room(self, Tenant tenant, size)


cdef bint _is_live(Entry entry, now) except -1
