// Compiled as PDF/A, which fails if no font covers one of the characters.
#sys.inputs.characters
