"""Tables, plots and the HTML page of a run. No PETSc."""

from wrom_hpc.report.convergence import error_table
from wrom_hpc.report.page import write_report
from wrom_hpc.report.picture import FieldPicture

__all__ = ["FieldPicture", "error_table", "write_report"]
