"""Whether the traced code would catch an exception that is raised now."""

import dis
import inspect
import traceback
from functools import cache
from types import CodeType

from reachstudy.internals import exception_table


@cache
def _guarded_offsets(code: CodeType) -> list[range]:
    """Those under an `except`, and not merely under a `with` or a `finally`."""
    entries = exception_table(code)
    names = {i.offset: i.opname for i in dis.get_instructions(code)}

    def catches(target: int, depth: int = 0) -> bool:
        following = (name for offset, name in names.items() if offset >= target)
        first, second, *rest = *following, "", ""
        if first == "PUSH_EXC_INFO" and second != "WITH_EXCEPT_START":
            test = next(
                (n for n in rest if n in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH", "RERAISE")), ""
            )
            if second == "POP_TOP" or test.startswith("CHECK"):
                return True
        outer = [entry.target for entry in entries if entry.start <= target < entry.end]
        is_cleanup = first == "COPY"  # it raises again from its last instruction
        last = next((o for o, n in names.items() if o >= target and n == "RERAISE"), target)
        outer = [e.target for e in entries if e.start <= last < e.end] if is_cleanup else outer
        return depth < len(entries) and any(catches(each, depth + 1) for each in outer)

    return [range(entry.start, entry.end) for entry in entries if catches(entry.target)]


def is_under_except() -> bool:
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if (module := frame.f_globals.get("__name__", "")) == "reachstudy.problems.compiled":
            break
        is_library = module.partition(".")[0] in ("reachstudy", "numpy")
        if not is_library and any(frame.f_lasti in span for span in _guarded_offsets(frame.f_code)):
            return True
    return False
