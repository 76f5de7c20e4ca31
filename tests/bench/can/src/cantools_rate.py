"""`cantools_rate.py FILE FRAMES`: prints how many frames cantools decodes in a second."""

import sys
import time

import cantools

database = cantools.database.load_file(sys.argv[1])
frames = [(n * 0x9E3779B97F4A7C15 % 2**64).to_bytes(8, "little") for n in range(int(sys.argv[2]))]
began = time.perf_counter()
for frame in frames:
    database.decode_message(256, frame)
print(len(frames) / (time.perf_counter() - began))
