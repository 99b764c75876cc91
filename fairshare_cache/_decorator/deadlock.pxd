from .._backend cimport Call


cpdef enter_body(Call call)
cpdef leave_body(Call call)
