"""Counting operations in compiled HLO."""

import re


def _computations(text):
    found = re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    return {"ENTRY" if entry else name: body for entry, name, body in found}


def executed(text, pattern):
    """How often operations that match run in one pass through a program, at most.

    A loop of known length counts that often and any other once. Of a conditional,
    the costliest branch counts.
    """
    bodies = _computations(text)

    def count(name):
        total = 0
        for line in bodies[name].splitlines():
            total += bool(re.search(rf" (?:{pattern})(?:-start)?\(", line))
            if " while(" in line:
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner = re.findall(r"(?:body|condition)=%([\w.-]+)", line)
                total += (int(known[1]) if known else 1) * sum(map(count, inner))
            elif " conditional(" in line:
                branches = re.search(r"_computations?=(.*?)(, metadata|$)", line)[1]
                total += max(map(count, re.findall(r"%([\w.-]+)", branches)))
            elif " call(" in line:
                total += count(re.search(r"to_apply=%([\w.-]+)", line)[1])
        return total

    return count("ENTRY")
