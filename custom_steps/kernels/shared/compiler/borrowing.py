"""Lowering that counts no references to what a function's caller keeps alive.

Numba counts a reference to every array of a tuple whenever the tuple is named. That is much of the
code of a kernel, and LLVM then spends its time in taking it out again.
"""

from typing import Any

from numba.core import ir, types

from gibbsmith.custom_steps.kernels.shared.compiler.shortcuts import QuickLower, is_basic


def _is_plain(kind: Any) -> bool:
    """Whether a value holds only arrays and generators, which no assignment can take from it."""
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_plain, kind))
    if isinstance(kind, types.BoundFunction):
        return _is_plain(kind.this)
    if isinstance(kind, types.Pair):
        return _is_plain(kind.first_type) and _is_plain(kind.second_type)
    holders = types.Array, types.ArrayIterator
    generators = types.NumPyRandomGeneratorType, types.NumPyRandomBitGeneratorType
    return isinstance(kind, (*holders, *generators, types.Number, types.Boolean, types.NoneType))


def _lenders(value: Any, typemap: Any) -> list[Any] | None:
    """The variables whose memory a value shares, or None if it may have some of its own."""
    if isinstance(value, ir.Arg):
        return []
    if isinstance(value, ir.Var):
        return [value]
    if not isinstance(value, ir.Expr):
        return None
    if value.op == "build_tuple":
        return list(value.items)
    if value.op in ("getitem", "static_getitem"):
        index = value.index if value.op == "getitem" else value.index_var
        in_tuple = isinstance(typemap[value.value.name], types.BaseTuple)
        return [value.value] if in_tuple or (index and is_basic(typemap[index.name])) else None
    if value.op == "getattr":
        # An array's attribute may be a new array, as `imag` is.
        return None if isinstance(typemap[value.value.name], types.Array) else [value.value]
    if value.op in ("getiter", "iternext", "pair_first", "exhaust_iter"):
        return [value.value]
    return None


class BorrowingLower(QuickLower):
    """Leaves uncounted each variable that only ever holds an argument, or a part or view of one.

    What is returned comes from a ``cast``, and so is counted.
    """

    context: Any

    def pre_lower(self) -> None:
        super().pre_lower()
        typemap, models = self.fndesc.typemap, self.context.data_model_manager
        holds = {kind: models[kind].contains_nrt_meminfo() for kind in set(typemap.values())}
        holders = {name for name, kind in typemap.items() if holds[kind]}
        # A function that yields outlives the call that lent it its arguments.
        self._counted = holders if self.generator_info else self._find_counted(holders)
        self._borrowed = holders - self._counted
        self._counting = self.context
        self._borrowing = self.context.subtarget(enable_nrt=False)

    def _find_counted(self, holders: set[str]) -> set[str]:
        typemap = self.fndesc.typemap
        counted = {name for name in holders if not _is_plain(typemap[name])}
        loans = []
        for block in self.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if (name := statement.target.name) in holders:
                    lenders = _lenders(statement.value, typemap)
                    if lenders is None:
                        counted.add(name)
                    loans += [(lender.name, name) for lender in lenders or ()]
        while more := {name for lender, name in loans if lender in counted} - counted:
            counted |= more
        return counted

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value not in self._counted:
            return
        borrowed = isinstance(inst, ir.Assign) and inst.target.name in self._borrowed
        self.context = self._borrowing if borrowed else self._counting
        super().lower_inst(inst)
        self.context = self._counting
