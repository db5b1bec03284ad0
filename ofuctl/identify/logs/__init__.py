"""Internal: reading logs as people save them.

text, workbook     a file becomes a `Sheet`: numbered rows of text cells
monitor, pairs,    the same for files that are no plain table: lines behind a monitor's time
labview            stamps, lines of name=value, and LabVIEW's segments
layout             where the table starts, and which rows are its header
columns, units     which columns the user means, and their names and units
body               the chosen cells of every data row
numbers, stamps    cells become numbers and seconds
timing, period     the sample time and the gaps, from a column or from the header
table, reader      all of the above, in order
"""
