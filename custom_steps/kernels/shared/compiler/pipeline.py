"""The passes that compile a `Piece`, and the dispatcher that links pieces into a `Program`.

Nothing of Numba's is patched. Its overloads, such as ``np.zeros``, become pieces too, by way of a
target of our own, and are filed under options that equal no one else's.
"""

import copy
from functools import cache
from types import CodeType
from typing import Any

import numba
from numba.core import compiler, target_extension, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.targetconfig import ConfigStack

from gibbsmith.custom_steps.kernels.shared.compiler.borrowing import BorrowingLower
from gibbsmith.custom_steps.kernels.shared.compiler.linking import Piece, Program
from gibbsmith.custom_steps.kernels.shared.compiler.shortcuts import remembering


class _Inherited(compiler.Flags):
    """The options that a kernel hands down. Numba compiles an overload once for each of these."""

    __slots__ = ()
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


@cache
def _inherited(nrt: bool, fastmath: frozenset[str]) -> _Inherited:
    flags = _Inherited()
    flags.nrt, flags.fastmath, flags.error_model = nrt, set(fastmath), "numpy"
    return flags


class _Own(compiler.Flags):
    __slots__ = ()

    def copy(self) -> _Inherited:
        """Numba hands down a copy of a function's options."""
        loose = self.fastmath.flags if "reassoc" in self.fastmath.flags else ()
        return _inherited(self.nrt, frozenset(loose))


def within_kernel() -> bool:
    """Whether this thread is compiling a piece."""
    return isinstance(ConfigStack.top_or_none(), _Inherited)


class _Target(target_extension.CPU):
    pass


@register_pass(mutates_CFG=True, analysis_only=False)
class _Closures(untyped_passes.InlineClosureLikes):
    """Run only where there is a closure: even a pass that finds nothing analyses all anew."""

    _name = "gibbsmith_closures"

    def run_pass(self, state: Any) -> bool:
        nested = any(isinstance(value, CodeType) for value in state.func_id.code.co_consts)
        return nested and super().run_pass(state)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Fusion(typed_passes.NopythonRewrites):
    """Run only where there is arithmetic on whole arrays."""

    _name = "gibbsmith_fusion"

    def run_pass(self, state: Any) -> bool:
        arithmetic = any(
            isinstance(state.calltypes[expression].return_type, types.Array)
            for block in state.func_ir.blocks.values()
            for expression in block.find_exprs("binop")
        )
        return arithmetic and super().run_pass(state)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "gibbsmith_lowering"
    lowering_class = BorrowingLower


_OUR_PASSES = {step.__base__: step for step in (_Closures, _Fusion, _Lowering)}


class _Pipeline(compiler.CompilerBase):
    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.flags = _Own(state.flags)
        state.flags.no_compile = True
        state.typingctx = remembering(state.typingctx)
        # The context is this function's own copy, and its registries have just been loaded.
        state.targetctx.target = _Target
        state.targetctx.load_additional_registries = lambda: None
        state.library = Piece(state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [(_OUR_PASSES.get(step, step), name) for step, name in manager.passes]
        manager.finalize()
        return [manager]


class Callee(CPUDispatcher):
    """A function as other kernels call it: a piece for each signature."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        bare = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options | bare, _Pipeline)

    def add_overload(self, result: Any) -> None:
        # Numba finds a callee by its entry point, for which any unique object serves.
        result = result._replace(entry_point=result.library)
        result.library.environment = result.environment
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result

    def link(self, args: tuple[Any, ...]) -> Any:
        """Make machine code for these types, which Python can call and the cache can hold."""
        self.compile(args)
        piece = self.overloads[args]
        # The entry keeps its constants apart: other programs may have cached the piece's already.
        function = copy.copy(piece.fndesc)
        function.env_name += "_entry"
        environment = Environment.from_fndesc(function)
        context = piece.target_context.subtarget(environment=environment, fndesc=function)
        program = Program(piece.library)
        program.enable_object_caching()
        with context.push_code_library(program):
            context.create_cpython_wrapper(
                program, function, environment, piece.call_helper, release_gil=True
            )
        entry = context.get_executable(program, function, environment)
        context.insert_user_function(entry, function, [program])
        own = {"fndesc": function, "environment": environment, "metadata": {}}
        return piece._replace(library=program, entry_point=entry, **own)


def _jit(**options: Any) -> Any:
    if not within_kernel():
        return numba.jit(**options)
    return lambda function: Callee(function, options)


target_extension.target_registry["gibbsmith"] = _Target
target_extension.jit_registry[_Target] = _jit
target_extension.dispatcher_registry[_Target] = CPUDispatcher
