"""Files, tables and data frames, read onto one time grid."""

from sparkbpa.inputs.assemble import read
from sparkbpa.inputs.packing import pack
from sparkbpa.inputs.reading import Reading
from sparkbpa.inputs.sources import needs_spark
from sparkbpa.inputs.survey import describe, inspect

__all__ = ["Reading", "describe", "inspect", "needs_spark", "pack", "read"]
