"""Straight-line arithmetic to machine code, without numba's front end.

Every value is a float and nothing branches, so there are no types to infer. A kernel then takes milliseconds rather
than tenths of a second, and needs no place in the disk cache. The mathematical functions are still numba's own.
"""

import ast
import functools
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from popmodels.compile.cache import fingerprint

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_OPERATORS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_RELATIONS = {ast.Lt: "<", ast.Gt: ">"}


class _Assembler:
    """Emits the small part of Python that `printing.statements` prints."""

    def __init__(self, context: Any, function: ir.Function) -> None:
        self.context, self.builder = context, ir.IRBuilder(function.append_basic_block())
        self.names = {"inf": _DOUBLE(math.inf), **dict(zip(("x", "p", "out"), function.args, strict=True))}

    def assign(self, statement: Any) -> None:
        values: dict[ast.AST, Any] = {}
        for node in reversed(list(ast.walk(statement.value))):  # parts first, without recursion: sums may be long
            values[node] = self._emit(node, values)
        (target,) = statement.targets
        if isinstance(target, ast.Name):
            self.names[target.id] = values[statement.value]
        else:
            self.builder.store(values[statement.value], self._element(target))

    def _element(self, node: Any) -> ir.Value:
        return self.builder.gep(self.names[node.value.id], [_INDEX(node.slice.value)])

    def _emit(self, node: ast.AST, values: dict[ast.AST, Any]) -> Any:
        builder = self.builder
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return _DOUBLE(float(number))
            case ast.Name(id=name):
                return self.names.get(name)  # a function's name has no value
            case ast.Subscript():
                return builder.load(self._element(node))
            case ast.UnaryOp(op=ast.USub(), operand=a):
                return builder.fneg(values[a])
            case ast.BinOp(left=a, op=ast.Pow(), right=ast.Constant(value=int(exponent))):
                return self._power(values[a], exponent)
            case ast.BinOp(left=a, op=operator, right=b):
                return getattr(builder, _OPERATORS[type(operator)])(values[a], values[b])
            case ast.Compare(left=a, ops=[relation], comparators=[b]):
                return builder.fcmp_ordered(_RELATIONS[type(relation)], values[a], values[b])
            case ast.IfExp(test=test, body=a, orelse=b):
                return builder.select(values[test], values[a], values[b])
            case ast.Call(func=ast.Name(id="max"), args=arguments):
                return functools.reduce(self._larger, [values[a] for a in arguments])
            case ast.Call(func=ast.Name(id="floor"), args=[a]):
                return builder.call(builder.module.declare_intrinsic("llvm.floor", [_DOUBLE]), [values[a]])
            case ast.Call(func=ast.Name(id=name), args=arguments):
                signature = types.float64(*[types.float64] * len(arguments))
                emit = self.context.get_function(math.fabs if name == "abs" else getattr(math, name), signature)
                return emit(builder, [values[a] for a in arguments])
        return None  # an operator's own node

    def _larger(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered(">", b, a), b, a)

    def _power(self, base: ir.Value, exponent: int) -> ir.Value:
        result = _DOUBLE(1.0)
        while exponent:
            result = self.builder.fmul(result, base) if exponent % 2 else result
            base, exponent = self.builder.fmul(base, base), exponent // 2
        return result


@functools.cache  # never emptied: addresses must stay valid
def _library(source: str) -> Any:
    context = cpu_target.target_context
    context.refresh()
    name = f"kernel_{fingerprint(source)}"  # the linker tells functions apart by name
    library = context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer()] * 3), name)
    assembler = _Assembler(context, function)
    with context.push_code_library(library):
        for statement in ast.parse(source).body:
            assembler.assign(statement)
    assembler.builder.ret_void()
    library.add_ir_module(module)
    return library


@global_compiler_lock
def assemble(source: str) -> int:
    """Compile assignments that read ``x[i]`` and ``p[i]`` and write ``out[i]``, and return the kernel's address."""
    library = _library(source)
    return library.get_pointer_to_function(library.name)
