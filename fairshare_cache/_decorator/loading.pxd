cimport cython

from .._backend cimport Call, Entries
from .deadlock cimport enter_body, leave_body

cdef set STEADY_TYPES
cdef frozenset REUSABLE


@cython.final
cdef class Loader:
    cdef public object options
    cdef object _calls, _title, _driver, _store_if
    cdef Entries _entries
    cdef bint _is_async, _check_results

    cpdef Call begin(self, tuple key, tags)
    cpdef bint claim(self, Call call) except -1
    cpdef bint keep(self, Call call, value) except -1
