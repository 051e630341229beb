"""A copy of the package built with AddressSanitizer, and what a process that runs it can do."""

import ctypes
import os
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "build" / "sanitized"

_COVERAGE = FOLDER / "coverage.so"
_CHECKS = ["-fsanitize=address", "-fsanitize-coverage=trace-pc", "-fno-omit-frame-pointer"]
# Read here because sysconfig's first use is not safe in several threads.
_SUFFIX, _HEADERS = sysconfig.get_config_var("EXT_SUFFIX"), f"-I{sysconfig.get_path('include')}"
_PROCESS = ctypes.CDLL(None)
ACTIVE = hasattr(_PROCESS, "fuzz_branches")


def build() -> None:
    """Compile again, into FOLDER, the C that Cython wrote for the normal build."""
    if not runtime():
        raise SystemExit("fuzzing needs gcc and its AddressSanitizer, libasan")
    package = FOLDER / "streampipe"
    for stale in package.rglob("*.py"):
        stale.unlink()
    unwanted = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "streampipe", package, ignore=unwanted, dirs_exist_ok=True)
    build_coverage()
    modules = [path.relative_to(ROOT) for path in (ROOT / "streampipe").rglob("*.pyx")]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(_build_module, [*modules, Path("streampipe/_cython_runtime")]))


def build_coverage() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    _compile(ROOT / "fuzz" / "coverage.c", _COVERAGE, ["-O2"])


def compile_checked(source: Path, library: Path, *flags: str) -> None:
    _compile(
        source, library, ["-Og", "-g1", "-w", "-fwrapv", "-DNDEBUG", _HEADERS, *_CHECKS, *flags]
    )


def runtime() -> str | None:
    """The path of gcc's AddressSanitizer, if it is installed."""
    path = subprocess.getoutput("gcc -print-file-name=libasan.so")
    return path if os.path.isabs(path) and os.path.exists(path) else None


def environment() -> dict[str, str]:
    """For a Python that was not itself built with the sanitizer. Start it with -P."""
    return {
        **os.environ,
        # The sanitizer cannot pass on C++ exceptions, such as pyarrow's, unless this is loaded too.
        "LD_PRELOAD": f"{runtime()} libstdc++.so.6 {_COVERAGE}",
        "PYTHONPATH": f"{FOLDER}{os.pathsep}{ROOT}",
        "PYTHONMALLOC": "malloc",  # Python's own pools have no guards between objects
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:"
        "allocator_may_return_null=1:max_allocation_size_mb=1024",
    }


def exact_buffer(data: bytes) -> memoryview:
    """`data` in an allocation of just its size, so that reading one byte too many is caught."""
    return np.frombuffer(data, np.uint8).copy().data


def exact_bytes(data: bytes) -> bytes:
    """Likewise for code that takes only `bytes`, which always have a NUL after their end."""
    if not ACTIVE or len(data) < 2:  # the shortest are shared by the whole interpreter
        return data
    copy = bytes(bytearray(data))
    end = ctypes.cast(copy, ctypes.c_void_p).value + len(copy)
    _PROCESS["__asan_poison_memory_region"](ctypes.c_void_p(end), ctypes.c_size_t(1))
    return copy


class Coverage:
    """Tells whether compiled code took a new branch, or an old one a new number of times."""

    _MAGNITUDE = np.array([1 << count.bit_length() >> 1 for count in range(256)], np.uint8)

    def __init__(self) -> None:
        counters = (ctypes.c_uint8 * (1 << 16)).in_dll(_PROCESS, "fuzz_branches")
        self._counts = np.frombuffer(counters, np.uint8)
        self._seen = np.zeros_like(self._counts)

    def grew(self) -> bool:
        taken = np.flatnonzero(self._counts != 0)
        magnitudes, before = self._MAGNITUDE[self._counts[taken]], self._seen[taken]
        self._seen[taken] = before | magnitudes
        self._counts[taken] = 0
        return bool((magnitudes & ~before).any())


def _build_module(module: Path) -> None:
    source = next((ROOT / "build" / "cython").rglob(f"{module.with_suffix('.c')}"), None)
    if source is None:
        raise SystemExit(f"{module} is not compiled. Build the package first, or use `make fuzz`.")
    library = FOLDER / module.with_suffix(_SUFFIX)
    compile_checked(source, library, f"-I{ROOT / module.parent}")


def _compile(source: Path, library: Path, flags: list[str]) -> None:
    stamp = library.with_suffix(".stamp")
    digest = sha256(source.read_bytes() + repr(flags).encode()).hexdigest()
    if library.exists() and stamp.exists() and stamp.read_text() == digest:
        return
    draft = library.with_suffix(f".{os.getpid()}")  # a fuzzer may be running the old one
    subprocess.run(["gcc", "-shared", "-fPIC", *flags, source, "-o", draft], check=True)
    draft.replace(library)
    stamp.write_text(digest)
