"""Reading a user's own files, as their instruments save them. `files.read_cells` runs the stages:

1. Which files:    folders, archives
2. Which text:     sources, workbooks, frames, instruments, matfiles
3. Which columns:  sheets, vocabulary, table, cells
4. What they say:  formats, then log (timeline, direction) or capacities (step_summaries)
5. Is it true:     witness (spikes, thermometers, counters, totals)
6. One life:       joining
7. Cycles:         gaps, flow, steps, limits, cycles, kinds, leaps
"""

from battnb.reading.cell_table import read_cell_table
from battnb.reading.files import read
from battnb.reading.summary import inspect

__all__ = ["inspect", "read", "read_cell_table"]
