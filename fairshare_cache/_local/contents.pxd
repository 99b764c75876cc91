cimport cython

from .._policy.policy cimport Policy
from .deadlines cimport Deadlines
from .records cimport Entry, Tenant
from .roster cimport Roster
from .scope cimport Scope


@cython.final
cdef class Contents:
    cdef public dict table
    cdef public Policy policy
    cdef public Roster roster
    cdef public Deadlines deadlines
    cdef public object tags, leaving
    cdef public list removed
    cdef public bint reports_evictions

    @cython.locals(scope=Scope)
    cpdef index(self, Entry entry, tags)

    @cython.locals(scope=Scope)
    cdef unindex(self, Entry entry)

    cpdef drop(self, Entry entry, cause)
    cpdef release(self, Entry entry, cause)

    @cython.locals(victim=Entry, owner=Tenant)
    cpdef release_victims(self, list victims, Tenant requester)

    cdef list expire(self, now, most)
    cdef expire_for(self, name, size, now)
