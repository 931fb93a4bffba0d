"""The kernel that runs any tape. It has the compiler's operations, and so gives the same bits."""

from collections.abc import Callable
from functools import cache

from llvmlite import ir

from reachstudy.compiler import LOCK, machine_code
from reachstudy.compiler.kernel import Kernel, Repetition, assembled, new_kernel, vectors_for
from reachstudy.compiler.lanes import ROW_LENGTH
from reachstudy.compiler.simd import INDEX, WIDTH, Vector
from reachstudy.compiler.tape import CODES, FETCH, LENGTH, REPEAT
from reachstudy.graph.operations import OPERATIONS


@cache
def interpreter() -> Kernel:
    with LOCK:
        return Kernel(machine_code.remembered("interpreter", __name__, _object_code))


def _object_code() -> bytes:
    builder, (table, lanes, tape) = new_kernel()
    vectors, entry = vectors_for(builder, lanes), builder.block
    begin, end = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(begin)
    builder.position_at_end(begin)
    last, turn = builder.phi(tape.type), builder.phi(INDEX)
    here = builder.gep(last, [INDEX(LENGTH)])
    code, result, *given = (builder.load(builder.gep(here, [INDEX(k)])) for k in range(LENGTH))
    switch = builder.switch(code, end)
    last.add_incoming(tape, entry)
    turn.add_incoming(INDEX(0), entry)

    def begin_case(code: int) -> None:
        switch.add_case(INDEX(code), block := builder.append_basic_block())
        builder.position_at_end(block)

    def go_on(after: ir.Value, with_turn: ir.Value) -> None:
        last.add_incoming(after, builder.block)
        turn.add_incoming(with_turn, builder.block)
        builder.branch(begin)

    def in_all_lanes(code: int, operation: Callable[..., Vector], arity: int) -> None:
        begin_case(code)
        offsets = (builder.mul(row, INDEX(ROW_LENGTH // WIDTH)) for row in [result, *given[:arity]])
        rows, each = [builder.gep(table, [offset]) for offset in offsets], Repetition(builder)
        target, *sources = (builder.gep(row, [each.counter]) for row in rows)
        value = operation(*(Vector(builder, builder.load(place, align=8)) for place in sources))
        builder.store(value.value, target, align=8)
        each.close(vectors)
        go_on(here, turn)

    for name, number in CODES.items():
        if isinstance(name, str):
            in_all_lanes(number, OPERATIONS[name].in_llvm, len(OPERATIONS[name].slopes))
        else:
            in_all_lanes(number, lambda a, b=name: OPERATIONS["pow"].in_llvm(a, a.like(b)), 1)
    in_all_lanes(
        FETCH, lambda: Vector.from_memory(builder, given[0], builder.mul(given[1], turn)), 0
    )

    begin_case(REPEAT)
    following = builder.add(turn, INDEX(1))
    is_again = builder.icmp_signed("<", following, given[1])
    back = builder.gep(last, [builder.mul(given[0], INDEX(-LENGTH))])
    go_on(builder.select(is_again, back, here), builder.select(is_again, following, INDEX(0)))
    builder.position_at_end(end)
    builder.ret_void()
    return assembled(builder.module)
