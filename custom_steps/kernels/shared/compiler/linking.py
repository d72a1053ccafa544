"""Libraries of LLVM code that are optimised, and turned into machine code, only once.

Numba does both for each function, and again in each of its callers, and in each of theirs.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        # Reference counts left in a loop would keep it from vectorising. All else can wait.
        if any(function.name == "NRT_decref" for function in module.functions):
            super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout


class Piece(_Library):
    """A function that only compiled code calls. It has no machine code of its own."""

    environment: Any = None

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For code that Numba compiles in its own way."""
        return Program(self)._get_module_for_linking()


class Program(_Library):
    """A piece, with a private copy of all that it calls."""

    _linking_libraries: list[Any]

    def __init__(self, main: Piece) -> None:
        super().__init__(main.codegen, main.name)
        self._main = main

    def finalize(self) -> None:
        self._public = {
            function.name
            for library in (self, self._main)
            for function in library.get_defined_functions()
        }
        libraries = list(dict.fromkeys([self._main, *self._linking_libraries]))
        for library in libraries:
            if isinstance(library, Piece):
                self._final_module.link_in(library._final_module, preserve=True)
                called = dict.fromkeys(library._linking_libraries)
                libraries += [other for other in called if other not in libraries]
        self._linking_libraries = [other for other in libraries if not isinstance(other, Piece)]
        super().finalize()
        for library in libraries:
            if isinstance(library, Piece):
                self.codegen.set_env(library.environment.env_name, library.environment)

    def _optimize_final_module(self) -> None:
        # LLVM drops the arguments that a private function ignores: most of a tuple's arrays.
        # Numba's runtime keeps its linkage, since reference counts are pruned by its names.
        for function in self.get_defined_functions():
            if function.name not in self._public and not function.name.lower().startswith("nrt_"):
                function.linkage = "internal"
        passes = self._codegen._module_pass_manager()
        # LLVM's newer pass manager comes with a builder, which it needs to run.
        manager, *builder = passes if isinstance(passes, tuple) else [passes]
        manager.run(self._final_module, *builder)
