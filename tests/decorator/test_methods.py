import abc
import copy
import gc
import inspect
import pickle
import weakref
from dataclasses import dataclass
from unittest import mock

import pytest

from fairshare_cache import reserved_cache

from ..support import Value


class Service:
    def __init__(self, org="a"):
        self.org = org

    @reserved_cache(tenant="self.org")
    def load(self, x, y=0):
        """Loads."""
        return Value()

    @reserved_cache
    async def fetch(self, x):
        return Value()

    @reserved_cache
    def unusual(this, x):
        return Value()

    @classmethod
    @reserved_cache
    def class_outside(cls, x):
        return [cls]

    @reserved_cache
    @classmethod
    def class_inside(cls, x):
        return [cls]

    @classmethod
    @reserved_cache(key=lambda cls, x: (cls.__name__, x))
    def class_keyed(cls, x):
        return [cls]

    @staticmethod
    @reserved_cache
    def static_outside(x):
        return [x]

    @reserved_cache()
    @staticmethod
    def static_inside(x):
        return [x]

    @property
    @reserved_cache
    def attribute(self):
        return Value()


class Child(Service):
    pass


@pytest.mark.parametrize("name", ["load", "unusual"])
def test_an_instance_and_its_results_are_freed_and_never_inherited(name):
    addresses, reused = set(), 0
    while reused < 3:
        assert len(addresses) < 10_000, "no address was reused, so the test showed nothing"
        service = Service()
        reused += id(service) in addresses
        addresses.add(id(service))
        result = getattr(service, name)(1)
        assert not hasattr(result, "seen") and getattr(service, name)(1) is result
        result.seen = True
        references = weakref.ref(service), weakref.ref(result)
        del service, result
        assert not any(reference() for reference in references)
    assert getattr(Service, name).cache_info().currsize == 0


def test_an_instance_in_a_cycle_is_freed():
    service = Service()
    service.callback = service.load
    result = weakref.ref(service.load(1))
    del service
    gc.collect()
    assert result() is None


@pytest.mark.parametrize("name", ["load", "unusual"])
def test_invalidating_one_instance(name):
    first, second = getattr(Service(), name), getattr(Service(), name)
    before = first(1), second(1)
    assert first.cache_invalidate(x=1)
    assert first(1) is not before[0] and second(1) is before[1]
    assert getattr(Service, name).cache_invalidate(second.__self__, 1)


async def test_an_async_method():
    service = Service()
    assert inspect.iscoroutinefunction(service.fetch) and inspect.iscoroutinefunction(Service.fetch)
    before = await service.fetch(1)
    assert await service.fetch(1) is before
    assert await service.fetch.cache_ainvalidate(1)
    assert await service.fetch(1) is not before
    await service.fetch.cache_aclear()
    assert service.fetch.cache_info().currsize == 0


def test_equal_hashable_instances_share_and_others_do_not():
    class Base:
        @reserved_cache
        def load(self):
            return Value()

    @dataclass(frozen=True)
    class Frozen(Base):
        field: object

    @dataclass
    class Mutable(Base):
        field: object

    assert Frozen(1).load() is Frozen(1).load() is not Frozen(2).load()
    for first, second in (Mutable(1), Mutable(1)), (Frozen([]), Frozen([])):
        assert first.load() is first.load() is not second.load()


def test_an_instance_without_weak_references_is_refused_unless_ignored():
    class Slotted:
        __slots__ = ()
        load = reserved_cache(lambda self: 0)
        shared = reserved_cache(ignore="self")(lambda self: Value())

    with pytest.raises(TypeError, match="__weakref__"):
        Slotted().load()
    assert Slotted().shared() is Slotted().shared()


@pytest.mark.parametrize("name", ["class_outside", "class_inside", "class_keyed"])
def test_class_methods(name):
    method = getattr(Service, name)
    before = method(1)
    assert getattr(Service(), name)(x=1) is before == [Service]
    assert getattr(Child, name)(1) == [Child]
    assert method.cache_invalidate(1)
    assert method(1) is not before


@pytest.mark.parametrize("name", ["static_outside", "static_inside"])
def test_static_methods(name):
    method = getattr(Service, name)
    before = method([1])
    assert getattr(Service(), name)([1]) is before
    assert method.cache_invalidate([1]) and method([1]) is not before
    assert pickle.loads(pickle.dumps(method)) is method


def test_a_property():
    service = Service()
    assert service.attribute is service.attribute is not Service().attribute
    with pytest.raises(TypeError, match="@property above"):
        reserved_cache(property(len))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_an_instance_is_cloned_without_its_results(clone):
    service = Service()
    assert clone(service).load(1)
    result = service.load(1)
    twin = clone(service)
    assert vars(twin) == {"org": "a"}
    assert twin.load(1) is twin.load(1) is not result
    assert clone(service.load)(1)


def test_looks_like_a_method():
    service = Service()
    assert inspect.ismethod(service.load) and inspect.isfunction(Service.load)
    assert str(inspect.signature(service.load)) == "(x, y=0)"
    assert (service.load.__name__, service.load.__doc__) == ("load", "Loads.")
    assert service.load == service.load != Service().load
    assert len({service.load, service.load}) == 1
    assert weakref.WeakMethod(service.load)()(1) is service.load(1)


def test_unittest_mock():
    service = Service()
    before = service.load(1)
    for target in service, Service:
        with mock.patch.object(target, "load", autospec=True, return_value="mocked"):
            assert service.load(1) == "mocked"
            with pytest.raises(TypeError):
                service.load()
    assert service.load(1) is before and service.load.cache_invalidate(1)

    double = mock.create_autospec(Service, instance=True)
    double.load(1), double.class_inside(1), double.class_outside(1), double.static_outside(1)
    double.load.assert_called_once_with(x=1)
    with pytest.raises(TypeError):
        double.load(1, 2, 3)
    assert isinstance(mock.Mock(spec=Service).fetch, mock.AsyncMock)


def test_abstract_methods_and_super():
    class Base(abc.ABC):
        @abc.abstractmethod
        @reserved_cache
        def load(self):
            return ["base"]

    class Incomplete(Base):
        pass

    class Complete(Base):
        @reserved_cache
        def load(self):
            return [*super().load(), "complete"]

    with pytest.raises(TypeError, match="abstract"):
        Incomplete()
    assert Complete().load() == ["base", "complete"]


def test_on_remove_hears_of_a_dead_instance_outside_its_finalizer():
    heard = []

    class Watched:
        @reserved_cache(on_remove=lambda key, value, cause: heard.append(value))
        def load(self):
            return "result"

    Watched().load()
    assert heard == []
    assert (Watched.load.cache_info().currsize, heard) == (0, ["result"])


def test_a_decorator_above_may_replace_the_annotations():
    def annotate(function):
        function.__annotations__ = {"return": int}
        return function

    class Shop:
        @annotate
        @reserved_cache
        def count(self) -> str: ...

    assert Shop.count.__annotations__ == Shop().count.__annotations__ == {"return": int}
