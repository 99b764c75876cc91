"""Keys and tenants that do not hold still. Each starts out equal to a plain value."""

from contextvars import ContextVar

CHANGES = ["mutate", "raise", "stop comparing"]


class Row:
    """Like a database row, which can be given another id, or be deleted."""

    def __init__(self, value):
        self.value, self.fault = value, None

    def change(self, how, value=None):
        if how == "mutate":
            self.value = value
        else:
            self.fault = how
            if how == "stop comparing":
                self.value = object()

    def __hash__(self):
        if self.fault == "raise":
            raise TypeError("it has been deleted")
        return hash(self.value)

    def __eq__(self, other):
        if self.fault:
            raise RuntimeError("it has left its session")
        return self.value == getattr(other, "value", other)


class Proxy:
    """Like a request's proxy, it forwards everything to whatever the context holds."""

    def __init__(self, value):
        self.variable = ContextVar("target")
        self.variable.set(value)

    @property
    def value(self):
        if (value := self.variable.get()) is None:
            raise RuntimeError("outside a request")
        return value

    def change(self, how, value=None):
        self.variable.set(value if how == "mutate" else None)

    def __getattr__(self, name):
        return getattr(self.value, name)

    def __hash__(self):
        return hash(self.value)

    def __eq__(self, other):
        return self.value == other
