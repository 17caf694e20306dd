"""Run as a program, this file precompiles, and then prints the kernels that were missed."""

import importlib
import pkgutil
import subprocess
import sys

import operators
import streamer
from operators._core.kernel import _Deferred
from streamer._precompile import precompile


def every_kernel():
    packages = [pkgutil.walk_packages(one.__path__, f"{one.__name__}.") for one in (operators, streamer)]
    # Kerberos has no kernel, and its extra is not among the tests' own.
    left_out = (".__main__", ".kerberos")
    names = [module.name for package in packages for module in package if not module.name.endswith(left_out)]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return {value for value in values if isinstance(value, _Deferred) and value._kind == "kernel"}


def missed():
    """A kernel that is loaded from the cache brings those that it calls with it."""
    kernels, reached = every_kernel(), set()
    pending = [kernel for kernel in kernels if kernel.compiled.overloads]
    while pending:
        reached.add(kernel := pending.pop())
        named = map(kernel.__wrapped__.__globals__.get, kernel.__wrapped__.__code__.co_names)
        pending += {value for value in named if isinstance(value, _Deferred)} - reached
    return {f"{kernel.__module__}.{kernel.__name__}" for kernel in kernels - reached}


def test_precompiling_reaches_every_kernel():
    # In a process of its own, where no other test has loaded any.
    result = subprocess.run([sys.executable, "-P", __file__], capture_output=True, text=True)
    assert (result.returncode, result.stdout.split()) == (0, []), result.stderr


if __name__ == "__main__":
    assert len(missed()) > 50
    precompile()
    print(*sorted(missed()))
