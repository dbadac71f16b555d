
/** A time that is blank if its event never happened has a `blank`: the landmark, read in its place. */
const readGivenCell = readCell;
readCell = (input, cell) => readGivenCell(input, cell) ?? input.blank ?? null;
