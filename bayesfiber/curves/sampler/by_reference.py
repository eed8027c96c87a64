"""Hand a named tuple of many arrays to kernels as one pointer.

Numba spreads a tuple over a call's arguments: some 370 for the sampler's state and data. Optimising those calls took
most of the time to compile.
"""

from typing import Any, TypeVar

from numba import typeof, types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Record = TypeVar("Record", bound=type)


def by_reference(record: Record) -> Record:
    """For a ``NamedTuple`` that kernels only read fields of. They cannot build one, or return one."""
    typeof_impl.register(record)(lambda value, _: Reference(types.NamedTuple(list(map(typeof, value)), record)))
    return record


class Reference(types.Type):  # type: ignore[misc]
    """Numba's type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.target,)


@register_model(Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)] if name in kind.target.fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    position = kind.target.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, position))
    return impl_ret_borrowed(context, builder, kind.target[position], field)


@unbox(Reference)
def _from_python(kind: Reference, value: Any, call: Any) -> NativeValue:
    """The tuple lies on the stack of the call from Python, so it outlives every kernel that is handed it."""
    fields = call.unbox(kind.target, value)

    def release() -> None:
        if call.context.enable_nrt:
            call.context.nrt.decref(call.builder, kind.target, fields.value)

    return NativeValue(cgutils.alloca_once_value(call.builder, fields.value), fields.is_error, release)
