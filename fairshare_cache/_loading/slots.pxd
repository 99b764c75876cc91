cimport cython

from .turns cimport Lane, Turns


@cython.final
cdef class Account(Lane):
    cdef public long long acquired, rejected
    cdef public double wait_seconds, held_seconds
    cdef bint is_named

    cdef add(self, Account other)


@cython.final
@cython.trashcan(True)
cdef class Request:
    cdef public Slots slots
    cdef public Account account
    cdef public Request outer, lender, borrower
    cdef public object tenant, loop, owner, thread, marker, signal, lenders, askers
    cdef public double since
    cdef public bint is_held, left

    cpdef bint take(self) except -1
    cpdef bint can_lend(self) except -1
    cpdef bint is_gone(self) except -1
    cpdef enter(self)
    cpdef release(self)


@cython.final
cdef class Slot:
    cdef object __weakref__, _tenant
    cdef Slots _slots
    cdef Request _request

    cdef Request _ask(self, loop)


@cython.final
cdef class Slots:
    cdef object __weakref__
    cdef public object slots, default_limit, max_waiting, timeout, idle, lookalikes, lock
    cdef public dict held, waiting, accounts
    cdef public Turns turns
    cdef public Account forgotten
    cdef public bint busy, damaged, has_warned
    cdef Py_ssize_t arrivals

    cpdef change(self, method, request)
    cdef Account _account_of(self, tenant)
    cdef _note_if_idle(self, Account account)
    cdef _grant(self, Request request, Request lender)
    cdef _free(self, Request request)
    cdef _serve(self, Request request, Request lender)
    cdef _serve_askers(self, Request lender)
    cdef _hand_out(self)
    cdef _enqueue(self, Request request)
    cdef _dequeue(self, Request request)
