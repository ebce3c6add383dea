"""Numbers that hold one value for each of `WIDTH` replicates, for use inside compiled kernels.

A kernel reads as if it worked on one trial, and each of its operations is one SIMD instruction
over many. So it may branch on shapes and on the design, but never on a `Lanes` value: use `where`.
A `Block` is an array of them. Its indices are not checked, and may not be negative.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from swcore.kernels import WIDTH as WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(64)
_CACHE_LINE = 64


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _Block(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"Block{ndim}")


LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@register_model(_Block)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [
            ("data", types.CPointer(LANES)),
            ("strides", types.UniTuple(types.intp, kind.ndim)),
        ]
        super().__init__(manager, kind, members)


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A plain number is the same in every lane."""
    if kind == LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    )


def elementwise(emit: Callable[..., Any]) -> Any:
    """A function of two or three `Lanes` or numbers, from `emit(builder, *vectors)`."""

    def typed(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pairs = zip(kinds, values, strict=True)
            return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

        return LANES(*kinds), generate

    by_count = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_count[emit.__code__.co_argcount - 2])


def _llvm(name: str, builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


def _operator(function: Any, result: Callable[..., Any], emit: Any, *forms: Any) -> None:
    """Teach Numba an operator. `result` gives its type, or None where it does not apply."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            found = result(*kinds)
            return None if found is None else found(*map(types.unliteral, kinds))

    for form in forms:
        lower_builtin(function, *form)(emit)


def _arithmetic(name: str, *functions: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        vectors = (_vector(context, builder, *pair) for pair in pairs)
        return getattr(builder, name)(*vectors, flags=("contract",))

    forms = ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes))
    for function in functions:
        _operator(function, lambda *kinds: LANES if LANES in kinds else None, emit, *forms)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)

constant = elementwise(lambda _, a: a)
sqrt = elementwise(lambda builder, a: _llvm("sqrt", builder, a))
log = elementwise(lambda builder, a: _llvm("log", builder, a))
absolute = elementwise(lambda builder, a: _llvm("fabs", builder, a))
# where(x, a, b) is a where x > 0, and otherwise b.
where = elementwise(
    lambda builder, x, a, b: builder.select(
        builder.fcmp_ordered(">", x, ir.Constant(_VECTOR, None)), a, b
    )
)


def _place(context: Any, builder: Any, kinds: Any, block: Any, index: Any) -> tuple[Any, Any]:
    """The block's strides, and the address of its element or part at `index`."""
    fields = cgutils.create_struct_proxy(kinds[0])(context, builder, block)
    strides, place = cgutils.unpack_tuple(builder, fields.strides), fields.data
    steps = [(index, kinds[1])]
    if isinstance(kinds[1], types.BaseTuple):
        steps = list(zip(cgutils.unpack_tuple(builder, index), kinds[1], strict=True))
    for axis, (step, kind) in enumerate(steps):
        step = context.cast(builder, step, kind, types.intp)
        if axis < len(strides) - 1:
            step = builder.mul(step, strides[axis], flags=["nsw"])
        place = builder.gep(place, [step], inbounds=True)
    return strides, place


def _block(context: Any, builder: Any, place: Any, strides: list[Any]) -> Any:
    block = cgutils.create_struct_proxy(_Block(len(strides)))(context, builder)
    block.data, block.strides = place, cgutils.pack_array(builder, strides)
    return block._getvalue()


def _element(block: Any, index: Any) -> Any:
    if not isinstance(block, _Block):
        return None
    left = block.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return _Block(left) if left else LANES


def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    strides, place = _place(context, builder, signature.args, *values)
    if signature.return_type == LANES:
        return builder.load(place, align=_CACHE_LINE)
    return _block(context, builder, place, strides[-signature.return_type.ndim :])


def _set(context: Any, builder: Any, signature: Any, values: Any) -> None:
    place = _place(context, builder, signature.args, *values[:2])[1]
    builder.store(_vector(context, builder, signature.args[2], values[2]), place, align=_CACHE_LINE)


_operator(operator.getitem, _element, _get, (_Block, types.Any))
_operator(
    operator.setitem,
    lambda block, index, _: types.void if _element(block, index) == LANES else None,
    _set,
    (_Block, types.Any, types.Any),
)


@intrinsic
def block(_: Any, scratch: Any, shape: Any) -> Any:
    """A `Block` cut from the kernel's `scratch`, zero at first. Cut each once, outside any loop.

    The first number of the scratch counts what is taken. If that passes its size, the kernel stops
    with a `MemoryError`, and its caller brings a larger one.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(scratch)(context, builder, values[0])
        strides = [_INDEX(1)]
        for length in reversed(cgutils.unpack_tuple(builder, values[1])):
            strides.insert(0, builder.mul(strides[0], length))
        counter = builder.bitcast(array.data, _INDEX.as_pointer())
        start = builder.load(counter)
        end = builder.add(start, strides.pop(0))
        builder.store(end, counter)
        needed = builder.mul(builder.add(end, _INDEX(2)), _INDEX(WIDTH))
        with builder.if_then(builder.icmp_signed(">", needed, array.nitems), likely=False):
            context.call_conv.return_user_exc(builder, MemoryError, ())
        address = builder.add(builder.ptrtoint(array.data, _INDEX), _INDEX(8 + _CACHE_LINE - 1))
        aligned = builder.inttoptr(
            builder.and_(address, _INDEX(-_CACHE_LINE)), _VECTOR.as_pointer()
        )
        return _block(context, builder, builder.gep(aligned, [start]), strides)

    return _Block(len(shape))(scratch, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One lane as a plain number."""
    return types.float64(value, types.intp), lambda _c, builder, _s, v: builder.extract_element(*v)


@intrinsic
def numbers(_: Any, values: Any) -> Any:
    """A pointer to a `Block` as plain numbers: lane w of its k-th element is at k × WIDTH + w."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.create_struct_proxy(values)(context, builder, arguments[0]).data
        return builder.bitcast(data, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(values), generate


@intrinsic
def prefetch(_: Any, row: Any, index: Any) -> Any:
    """Start fetching `row[index]` from memory, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(row)(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (0, 2, 1))])  # Read data, into L2.

    return types.void(row, types.intp), generate
