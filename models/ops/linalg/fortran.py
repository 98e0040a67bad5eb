"""SciPy's BLAS and LAPACK on blocks inside a larger buffer, for cached Numba code.

Each routine takes one tuple, which holds the Fortran arguments in their order. An array stands for
the address of its first element, so a slice of a flat buffer is a matrix with any leading
dimension. The result is the last argument after the call, which is LAPACK's ``info``.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LEFT, RIGHT, LOWER, UPPER, PLAIN, TRANSPOSED = (ord(flag) for flag in "LRLUNT")


def _routine(library: str, name: str) -> Any:
    # A symbol is resolved again in each process, whereas an address would make the cache stale.
    symbol = f"terracal_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                address = context.make_array(kind)(context, builder, value).data
            else:
                # On little-endian machines an int64 also reads as an int32 or as a character.
                address = cgutils.alloca_once_value(builder, value)
            addresses.append(builder.bitcast(address, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
        return builder.load(builder.bitcast(addresses[-1], cgutils.int32_t.as_pointer()))

    def call(typing_context: Any, arguments: Any) -> Any:
        return types.int32(arguments), generate

    return intrinsic(call)


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
symv = _routine("blas", "dsymv")
syrk = _routine("blas", "dsyrk")
trsm = _routine("blas", "dtrsm")
trmm = _routine("blas", "dtrmm")
potrf = _routine("lapack", "dpotrf")
trtri = _routine("lapack", "dtrtri")
lauum = _routine("lapack", "dlauum")
pstrf = _routine("lapack", "dpstrf")
