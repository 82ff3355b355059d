"""Read matrices from text, as people and instruments save it.

A text file rarely states its encoding, its delimiter or where its numbers start, so these modules infer them. A
silent misread is the worst fault. Where a file is ambiguous, they raise an error or warn, and name the line.

Take this file, saved by a spreadsheet with German settings::

    Film 7                          a title
    Lambda (nm);AOI;M11;...;M44     the header
    400;70;1,00;...;0,52            rows of measurements
    500;70;1,00;...;0,54
    Mean;70;1,00;...;0,53           a summary row

It becomes a Dataset in these stages, which `formats.table` calls in turn:

1. `lines` decodes the bytes into a `Text`, a list of numbered lines. `formats.excel` makes a `Text` of each sheet,
   and so shares all later stages.
2. `header` finds the line that names the elements.
3. `tokenize` finds the delimiter and the decimal mark. It also splits a line into cells, and parses one cell.
4. `summary_rows` leaves out rows such as the mean, after `summary_statistics` has checked their numbers.
5. `cells` parses the remaining rows into columns, and reports a ragged row or a bad cell.
6. `coordinates` turns the columns beside the matrix into coordinates, here `wavelength` and `angle`.
7. `grid` arranges the rows as a cube if their coordinates fill a grid, and returns the Dataset.

The Dataset has a variable for each element. The caller, outside this package, assembles the matrix from them.

Three kinds of file take a different route:

- `reports` cuts the tables out of the long report of a scattering code, after stage 2.
- `blocks` reads numbers without column names, such as the image of one element, in place of stages 2 and 4.
- `headerless` finds the matrices in such a block, if stage 2 finds no header.

The readers in `formats.ellipsometers` know the layout of their files, and call only the stages that they need.
"""
