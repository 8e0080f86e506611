"""numba's compiler, less the work that plain loops over arrays do not repay. Other users of numba are not affected."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.typing import Context

from popmodels.compile.notice import compiling
from popmodels.compile.shortcuts import SHORTCUTS, DirectLowering

# The name of the code that unpacks Python's arguments begins so. It is long and has no loop, and is left unoptimised.
_ENTRY = "_ZN7cpython"


class _Library(JITCodeLibrary):
    """Code that is optimised once, as a whole. numba would make three rounds."""

    vectorise = False

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        if isinstance(library, Unfinished):
            self._linking_libraries += dict.fromkeys(library._linking_libraries)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.name.startswith(_ENTRY):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        tuning = binding.create_pipeline_tuning_options(speed_level=3 if self.vectorise else 2)
        tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = self.vectorise
        tuning.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class Unfinished(_Library):
    """Code that is linked, optimised and turned into machine code only as a part of its callers."""

    def finalize(self) -> None:
        self._finalized = True


_operations: dict[Any, Any] = {}  # the signature of each operator, for each list of types


class _QuickTyping(Context):
    """A view of numba's typing context that takes the `SHORTCUTS`, and works out each use of an operator only once."""

    def __init__(self, context: Any) -> None:
        self.__dict__ = vars(context)

    def resolve_value_type(self, value: Any) -> Any:
        return super().resolve_value_type(SHORTCUTS.get(value, value) if callable(value) else value)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or getattr(getattr(function, "typing_key", function), "__module__", None) != "_operator":
            return super().resolve_function_type(function, arguments, keywords)
        key = function, tuple(arguments)
        if key not in _operations:
            _operations[key] = super().resolve_function_type(function, arguments, keywords)
        return _operations[key]


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector, which would search the compiler's millions of live objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "popmodels_lowering"
    lowering_class = DirectLowering


# Left out are the passes for closures, comprehensions, ``with``, literal arguments and expressions in whole arrays.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,  # without it, a name that is given two whole constants may not get a type
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class Pipeline(Compiler):
    """For loops over a few species."""

    vectorise = False

    def define_pipelines(self) -> list[Any]:
        manager = PassManager("popmodels")
        for each in _PASSES:
            if each is not typed_passes.IRLegalization or self.state.flags.nrt:  # it only places the releases of memory
                manager.add_pass(each)
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.typingctx = _QuickTyping(state.typingctx)
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), function.__qualname__)
            state.library.vectorise = self.vectorise
            state.library.enable_object_caching()
        with compiling(), _no_collections():
            return super().compile_extra(function)


class VectorPipeline(Pipeline):
    """For long loops."""

    vectorise = True
