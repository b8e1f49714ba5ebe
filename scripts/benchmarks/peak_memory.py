"""`peak_memory.py FOLDER COMMAND...`: run one rank and leave its peak memory in FOLDER."""

import os
import sys

folder, *command = sys.argv[1:]
child = os.posix_spawnp(command[0], command, os.environ)
_, status, usage = os.wait4(child, 0)
with open(f"{folder}/peak-{child}", "w") as record:
    record.write(str(usage.ru_maxrss * 1024))
sys.exit(os.waitstatus_to_exitcode(status))
