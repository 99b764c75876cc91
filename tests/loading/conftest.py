from ..decorator.conftest import cached  # noqa: F401
