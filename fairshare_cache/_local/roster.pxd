cimport cython

from .._policy.equal_share cimport EqualShare
from .._policy.policy cimport Policy
from .._policy.records cimport Tenant


@cython.final
cdef class Roster:
    cdef public Policy policy
    cdef public dict tenants, forgotten, _pinned, _terms
    cdef public object departed, lookalikes, shares, reserved, revision
    cdef public EqualShare equal_share

    @cython.locals(tenant=Tenant)
    cpdef Tenant find(self, name)

    cdef count_hit(self, Tenant tenant)
    cdef arrive(self, Tenant tenant)
    cdef depart(self, Tenant tenant)
    cpdef forget(self, Tenant tenant)
    cdef warn_if_lookalike(self, name)
    cdef _give_defaults(self, Tenant tenant)
    cdef _forget_oldest(self)
