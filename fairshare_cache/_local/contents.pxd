cimport cython

from .._policy.policy cimport Policy
from .._policy.records cimport Page, Tenant
from .roster cimport Roster


@cython.final
cdef class Entry(Page):
    cdef public object value, scope
    cdef public list deadline


@cython.final
cdef class Deadlines:
    cdef public list _heap, _draining
    cdef public long long _serial, live

    cdef add(self, Entry entry)
    cdef cancel(self, list item)

    @cython.locals(heap=list)
    cdef Entry due(self, now)


@cython.final
cdef class TagIndex:
    cdef public dict of, _entries


@cython.final
cdef class Scope:
    cdef public object token, name
    cdef public Scope function
    cdef public dict members, due
    cdef public long long entries, hits, misses


@cython.final
cdef class Contents:
    cdef public dict table
    cdef public Policy policy
    cdef public Roster roster
    cdef public Deadlines deadlines
    cdef public TagIndex tags
    cdef public object leaving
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
