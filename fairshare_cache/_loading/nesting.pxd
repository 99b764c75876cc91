cimport cython

cdef object _get_innermost, _set_innermost, _reset_innermost


@cython.final
@cython.trashcan(True)
cdef class Call:
    cdef public list tickets
    cdef public object arguments, steps, thread, loop, signal, marker, first_read, request, queued
    cdef public Call outer
    cdef public Py_ssize_t unanswered
    cdef public bint running, in_background

    cdef set_up(self, loop)
    cpdef enter_body(self)
    cpdef leave_body(self)
