from .._policy.records cimport Tenant
from .contents cimport Entry
from .store cimport Store


cdef class Items:
    cdef public Store _store
    cdef public dict _table
    cdef public object _timer, _ttl, _tenant_of
