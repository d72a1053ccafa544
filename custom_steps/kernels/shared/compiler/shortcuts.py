"""Typing and lowering of the commonest statements, with less work for Numba and for LLVM."""

import copy
import operator
from functools import cache
from typing import Any

from llvmlite.ir import MDValue
from numba.core import analysis, cgutils, imputils, lowering, types
from numba.np import arrayobj


class _Fields:
    """An array's fields, read from its value. Numba would copy it to the stack first."""

    def __init__(self, builder: Any, model: Any, value: Any) -> None:
        self._builder, self._model, self._value = builder, model, value

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, field := self._model.get(self._builder, self._value, name))
        return field


def is_basic(index: Any) -> bool:
    """Whether indexing an array by this type gives an element or a view, and not a copy."""
    kinds = index if isinstance(index, types.BaseTuple) else [index]
    return all(isinstance(kind, types.Integer | types.SliceType) for kind in kinds)


def _is_simple(key: Any, args: Any) -> bool:
    """Whether this is an operator on numbers, or basic indexing, whose types never change."""
    if key in (operator.getitem, operator.setitem) and type(args[0]) is types.Array:
        if not is_basic(args[1]):
            return False
        args = args[2:]
    numbers = all(isinstance(kind, types.Number | types.Boolean) for kind in args)
    return numbers and getattr(key, "__module__", None) == "_operator"


@cache
def remembering(context: Any) -> Any:
    """A typing context that searches Numba's overloads only once for each simple operation."""
    remembered = cache(lambda function, args: context.resolve_function_type(function, args, {}))

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        plain = isinstance(function, types.Function) and not keywords
        if plain and _is_simple(function.typing_key, args):
            return remembered(function, tuple(args))
        return context.resolve_function_type(function, args, keywords)

    own = copy.copy(context)
    own.resolve_function_type = resolve
    return own


class QuickLower(lowering.Lower):
    """Numba searches all its overloads again for each operator, though the types are known."""

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature, context = self.fndesc.calltypes[expr], self.context
        numbers = all(isinstance(kind, types.Integer | types.Float) for kind in signature.args)
        real = signature.args[0] == signature.return_type == types.float64
        if op is operator.pow and real and expr.static_rhs == 2:
            base = self._cast_var(expr.lhs, types.float64)
            return context.cast(self.builder, self.builder.fmul(base, base), types.float64, resty)
        if not numbers or op in (operator.pow, operator.ipow):
            return super().lower_binop(resty, expr, op)
        try:
            implementation = context.get_function(op, signature)
        except NotImplementedError:
            return super().lower_binop(resty, expr, op)
        operands = tuple(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = implementation(self.builder, operands)
        return context.cast(self.builder, result, signature.return_type, resty)

    def _indexed(self, array: Any, index: Any, signature: Any) -> tuple[Any, ...]:
        kind, by = signature.args[:2]
        model = self.context.data_model_manager[kind]
        fields = _Fields(self.builder, model, self._cast_var(array, kind))
        value = self._cast_var(index, by)
        if isinstance(by, types.BaseTuple):
            return kind, fields, by.types, cgutils.unpack_tuple(self.builder, value, len(by))
        return kind, fields, [by], [value]

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if type(signature.args[0]) is not types.Array or not is_basic(signature.args[1]):
            return super().lower_getitem(resty, expr, value, index, signature)
        here, kind = (self.context, self.builder), signature.return_type
        item = arrayobj._getitem_array_generic(*here, kind, *self._indexed(value, index, signature))
        item = imputils.impl_ret_borrowed(*here, kind, item)
        return self.context.cast(self.builder, item, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, by, given = signature.args
        axes = by if isinstance(by, types.BaseTuple) else [by]
        whole = all(isinstance(axis, types.Integer) for axis in axes)
        if type(kind) is not types.Array or not whole or len(axes) != kind.ndim:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        here, indexed = (
            (self.context, self.builder),
            self._indexed(target_var, index_var, signature),
        )
        address = arrayobj.basic_indexing(*here, *indexed, self.context.enable_boundscheck)[0]
        value = self.context.cast(self.builder, self._cast_var(value_var, given), given, kind.dtype)
        return arrayobj.store_item(*here, kind, value, address)

    def pre_lower(self) -> None:
        super().pre_lower()
        blocks = self.func_ir.blocks
        self._latches = {
            blocks[label]
            for header, loop in analysis.compute_cfg_from_blocks(blocks).loops().items()
            for label in loop.body
            if header in blocks[label].terminator.get_targets()
        }

    def post_block(self, block: Any) -> None:
        """Unroll loops of unknown length only in vector kernels: elsewhere it gains nothing."""
        super().post_block(block)
        if block in self._latches and not self.flags.fastmath:
            hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            loop = MDValue(self.module, (), name=str(len(self.module.metadata)))
            loop.operands = loop, hint
            self.builder.block.terminator.set_metadata("llvm.loop", loop)
