"""Internal: reading logs as people save them.

text, workbook     a file becomes a `Sheet`: numbered rows of text cells
layout             where the table starts, and which rows are its header
columns            which columns the user means, and which one holds the time
body               the chosen cells of every data row
numbers, stamps    cells become numbers and seconds
reader             all of the above, in order
"""
