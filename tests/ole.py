"""Writes an OLE container from Microsoft's description of the format, which olefile cannot do."""

import struct

import numpy as np

SECTOR, SMALL_SECTOR, CUTOFF = 4096, 64, 4096
FREE, END, TABLE = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD


class Chains:
    def __init__(self, size, gap=0):
        self.size, self.gap, self.sectors, self.table = size, gap, [], []

    def add(self, data):
        """Returns its first sector. A free one follows every `gap`, as in a large real file."""
        first = last = END
        for start in range(0, len(data), self.size):
            if self.gap and len(self.table) % self.gap == 1:
                self.sectors.append(b"\xaa" * self.size)
                self.table.append(FREE)
            if last == END:
                first = len(self.table)
            else:
                self.table[last] = len(self.table)
            last = len(self.table)
            self.sectors.append(data[start : start + self.size].ljust(self.size, b"\0"))
            self.table.append(END)
        return first


def words(values, count):
    return np.array([*values, *[FREE] * (-len(values) % count)], "<u4").tobytes()


def write_ole(path, streams):
    """`streams` has bytes or arrays by names such as "ImageInfo/Angles"."""
    large, small = Chains(SECTOR, gap=3), Chains(SMALL_SECTOR)
    entries, children = {"": (5, END, 0)}, {"": []}
    for name, value in streams.items():
        data = value if isinstance(value, bytes) else value.tobytes()
        for depth in range(name.count("/") + 1):
            own = "/".join(name.split("/")[: depth + 1])
            if own not in entries:
                entries[own], children[own] = (1, 0, 0), []
                children[own.rpartition("/")[0]].append(own)
        entries[name] = 2, (small if len(data) < CUTOFF else large).add(data), len(data)
    entries[""] = 5, large.add(b"".join(small.sectors)), len(small.sectors) * SMALL_SECTOR
    numbers, sides = {name: k for k, name in enumerate(entries)}, {"": (FREE, FREE)}

    def tree(names):
        if not names:
            return FREE
        middle = len(names) // 2
        sides[names[middle]] = tree(names[:middle]), tree(names[middle + 1 :])
        return numbers[names[middle]]

    tops = {name: tree(sorted(own, key=lambda n: (len(n), n))) for name, own in children.items()}
    directory = b""
    for name, (kind, first, size) in entries.items():
        title = ((name.rpartition("/")[2] or "Root Entry") + "\0").encode("utf-16-le")
        fields = title, len(title), kind, 1, *sides[name], tops[name], first, size
        directory += struct.pack("<64sHBBIII36xIQ", *fields)
    small_table = words(small.table, SECTOR // 4)
    places = large.add(directory), large.add(small_table)
    start, count = len(large.table), len(large.table) // (SECTOR // 4 - 1) + 1
    header = struct.pack(
        "<8s16x5H6x9I",
        *(bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 4, 0xFFFE, 12, 6, -(-len(directory) // SECTOR)),
        *(count, places[0], 0, CUTOFF, places[1], len(small_table) // SECTOR, END, 0),
    )
    header = (header + words(range(start, start + count), 109)).ljust(SECTOR, b"\0")
    table = words(large.table + [TABLE] * count, count * SECTOR // 4)
    path.write_bytes(header + b"".join(large.sectors) + table)
