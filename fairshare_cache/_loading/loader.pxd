cimport cython

from .._core.backend cimport Entries, Ticket
from .nesting cimport Call

cdef object DISCARD, FAIL, HIT, LEAD, NEW, PUT_OFF, RELEASE, STALE, STORE, WAIT
cdef set STEADY_TYPES
cdef frozenset REUSABLE
cdef dict listed


@cython.final
cdef class Loader:
    cdef public object background
    cdef object _title, _driver, _store_if, _keys, _slots, _values_for
    cdef Entries _entries
    cdef bint _is_async, _check_results, _takes_short_way

    @cython.locals(call=Call)
    cpdef Call begin(self, tuple key, tags)

    @cython.locals(ticket=Ticket, tickets=list)
    cpdef bint claim(self, Call call) except -1

    @cython.locals(ticket=Ticket, tickets=list)
    cpdef bint keep(self, Call call, value) except -1

    @cython.locals(ticket=Ticket, tickets=list)
    cpdef result(self, Call call)

    cdef Ticket _ticket(self, Call call, tuple key, tags)
    cdef _list(self, Ticket ticket)
    cdef _judge(self, Ticket ticket, value)
    cdef _land(self, Ticket ticket, value)
    cdef list _unfinished(self, Call call)
