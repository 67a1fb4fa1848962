import platform
import subprocess
import sys

import pytest

# A small block that stays behind a large one keeps its gap from growing, so the next large block goes elsewhere.
PROGRAM = """
import ctypes, re, sys
from jaxeeg.system import heap

heap.keep_freed_memory()
libc, size = heap._glibc(), 2**27
first, stays = libc.malloc(size), libc.malloc(2**24)
ctypes.memset(first, 1, size)
libc.free(first)
if sys.argv[1] == "with room":
    heap.make_room(size + 2**22)
ctypes.memset(libc.malloc(size + 2**22), 1, size)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 // size)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(("how", "blocks"), [("with room", 1), ("without", 2)])
def test_a_block_that_misses_its_gap_does_not_double_the_memory(how, blocks):
    assert int(subprocess.check_output([sys.executable, "-c", PROGRAM, how])) == blocks
