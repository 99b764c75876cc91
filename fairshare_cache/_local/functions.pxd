cimport cython

from .._backend cimport Call, Entries
from .flights cimport Flight
from .records cimport Entry, Tenant
from .scope cimport Scope
from .store cimport Store


cdef class LocalEntries(Entries):
    cdef public Store store
    cdef public Scope scope
    cdef public object instances, ages
    cdef dict _instance_scopes
    cdef Py_ssize_t _instance_position

    @cython.locals(call=LocalCall)
    cpdef Call call(self, key, pin, tags)

    @cython.locals(entry=Entry, owner=Tenant)
    cpdef hit(self, key)


cdef class LocalCall(Flight):
    cdef public LocalEntries entries

    @cython.locals(entry=Entry)
    cpdef claim(self)

    @cython.locals(leader=Flight)
    cpdef keep(self, value, waiters)

    cpdef unlist(self)
