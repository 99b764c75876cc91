cimport cython

from .._policy.policy cimport Policy
from .contents cimport Contents
from .flights cimport Flight
from .guard cimport Guarded
from .records cimport Entry, Tenant
from .roster cimport Roster

cdef int CREDIT
cdef set STEADY_TYPES
cdef object ANYTHING


@cython.final
cdef class Store(Guarded):
    cdef public dict table, tenants, unclaimed
    cdef public Policy policy
    cdef public Roster roster
    cdef public object lookalikes, getsizeof, timer

    @cython.locals(entry=Entry)
    cpdef Entry peek(self, key)

    @cython.locals(tenant=Tenant)
    cpdef bint touch(self, Entry entry) except -1

    @cython.locals(tenant=Tenant)
    cpdef miss(self, key, name)

    @cython.locals(entry=Entry, old=Entry, live=Entry, tenant=Tenant, changing=bint, loading=Flight)
    cpdef Entry put(self, key, value, name, ttl, Flight flight=*, tags=*, instead_of=*, bint touching=*)

    cdef _stamp(self, Entry entry)
    cdef _start_lifetime(self, Entry entry, key, ttl, old)
    cdef Entry _clear_the_way(self, Entry entry, Entry old, name, now, instead_of)
    cdef list _succeed(self, Entry old, Entry entry, tags, instead_of)
    cdef _check_room(self, Tenant tenant, size)


cdef bint _is_live(Entry entry, now) except -1
