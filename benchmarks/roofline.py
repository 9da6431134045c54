"""Kernel launches, operations and memory traffic, counted in the text of a program that XLA has optimised for a GPU.

A loop counts for each of its turns if XLA knows their number, and otherwise for one.
A branch counts as its costlier side.
"""

import math
import re
from typing import NamedTuple

_SHAPE = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "copy-done"}
_MOVES = _FREE | {"broadcast", "reshape", "transpose", "copy", "iota", "pad", "concatenate", "dynamic-update-slice"}
_READS_PART = {"slice", "dynamic-slice", "gather"}  # These read only as much of their first operand as they give.


class Card(NamedTuple):
    bandwidth: float  # Bytes a second.
    rate: float  # Operations a second.


class Cost(NamedTuple):
    launches: float = 0
    operations: float = 0
    traffic: float = 0  # Bytes.
    seconds: float = 0  # The sum over the launches of the longer of their arithmetic and their traffic.

    def plus(self, other, times=1):
        return Cost(*(ours + times * theirs for ours, theirs in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    is_root: bool
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def dimensions(self):
        """Those of the first array in its result."""
        return _dimensions(_SHAPE.search(self.shape)[3])

    @property
    def bytes(self):
        return sum(
            max(int(bits or 8) // 8, 1) * math.prod(_dimensions(sizes)) for _, bits, sizes in _SHAPE.findall(self.shape)
        )

    def called(self, *keys):
        """The names of the computations that these attributes give."""
        found = (re.search(rf"\b{key}=(\{{.*?\}}|\S+)", self.attributes) for key in keys)
        return [name for each in found if each for name in re.findall(r"%([\w.-]+)", each[1])]


def _dimensions(text):
    return [int(size) for size in text.split(",") if size]


class Program:
    def __init__(self, text, card):
        self.card, self.computations = card, {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self.computations["ENTRY" if header[1] else header[2]] = {}
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.-]+)", found[5])
                current[found[2]] = Instruction(bool(found[1]), found[3], found[4], operands, found[6] or "")

    def cost(self, name="ENTRY"):
        total, computation = Cost(), self.computations[name]
        for each in computation.values():
            if each.opcode == "while":
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                for part in each.called("body") + ([] if turns else each.called("condition")):
                    total = total.plus(self.cost(part), int(turns[1]) if turns else 1)
            elif each.opcode in ("conditional", "call"):
                sides = each.called("branch_computations", "true_computation", "false_computation", "to_apply")
                total = total.plus(max(map(self.cost, sides), key=lambda side: side.seconds))
            elif each.opcode not in _FREE:
                operations, traffic = self._operations(each, computation), self._traffic(each, computation)
                seconds = max(operations / self.card.rate, traffic / self.card.bandwidth)
                total = total.plus(Cost(1, operations, traffic, seconds))
        return total

    def _operations(self, each, computation):
        if each.opcode == "fusion":
            inner = self.computations[each.called("calls")[0]]
            return sum(self._operations(part, inner) for part in inner.values())
        if each.opcode in _MOVES | _READS_PART:
            return 0
        first = computation[each.operands[0]].dimensions if each.operands else each.dimensions
        if summed := re.search(r'lhs_contracting_dim(?:s=\{|ensions":\[)(.*?)[\}\]]', each.attributes):
            return 2 * math.prod(each.dimensions) * math.prod(first[int(k)] for k in re.findall(r"\d+", summed[1]))
        if each.opcode == "scatter":
            return math.prod(computation[each.operands[-1]].dimensions)
        return math.prod(first if each.opcode == "reduce" else each.dimensions)

    def _traffic(self, each, computation):
        """The bytes that one launch reads and writes. An update in place touches only the part that it changes."""
        if each.opcode != "fusion":
            workspace = (
                each.bytes if each.opcode == "custom-call" else 0
            )  # It comes last in the result, if there is one.
            written = each._replace(shape=_SHAPE.search(each.shape)[0]).bytes if workspace else each.bytes
            return written + sum(computation[name].bytes for name in each.operands)
        inner = self.computations[each.called("calls")[0]]
        root = next(part for part in inner.values() if part.is_root)
        while root.opcode == "bitcast":
            root = inner[root.operands[0]]
        in_place = {"dynamic-update-slice": 1, "scatter": -1}.get(root.opcode)
        written = each.bytes if in_place is None else inner[root.operands[in_place]].bytes
        return written + sum(_read(name, inner) for name, part in inner.items() if part.opcode == "parameter")


def _read(name, computation):
    """How many bytes of one of a fusion's values are read."""
    total = 0
    for user, each in computation.items():
        if name not in each.operands:
            continue
        is_first = each.operands[0] == name
        if each.opcode == "bitcast":
            total += _read(user, computation)
        elif is_first and each.opcode in _READS_PART:
            total += each.bytes
        elif not (is_first and each.opcode in ("dynamic-update-slice", "scatter")):
            return computation[name].bytes
    return min(total, computation[name].bytes)
