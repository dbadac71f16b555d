
// In some of this rule's columns a blank is not missing, but stands for the value `blank`.
const readAsGiven = readCell;
readCell = (input, cell) => readAsGiven(input, cell) ?? input.blank ?? null;
