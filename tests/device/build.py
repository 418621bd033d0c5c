"""Compiles the stand-in's backend, once for each torch and each version of its source."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import torch

SOURCE = Path(__file__).with_name("backend.cpp")
COMPILER = shutil.which(os.environ.get("CXX", "g++")) if sys.platform == "linux" else None


def library():
    home = Path(torch.__file__).parent
    key = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "iacv-torch-tests"
    built = cache / f"backend-{key}.so"
    if not built.exists():
        cache.mkdir(parents=True, exist_ok=True)
        unfinished = built.with_suffix(f".{os.getpid()}")
        options = ["-std=c++20", "-O0", "-w", "-shared", "-fPIC", f"-I{home}/include"]
        options.append(f"-I{home}/include/torch/csrc/api/include")
        options.append(f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}")
        links = [f"-L{home}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run([COMPILER, *options, SOURCE, *links, "-o", unfinished], check=True)
        unfinished.replace(built)
    return str(built)
