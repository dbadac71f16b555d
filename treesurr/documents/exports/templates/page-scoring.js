/** One subject's score, or null. `row` maps the names of columns to values.
 *  An unknown level, a negative time or a value that is not a number throws an Error. */
function score(row) {
  const values = new Map();
  for (const input of ENDPOINT.inputs) {
    try {
      values.set(input.name, readCell(input, cellOf(row, input.name)));
    } catch (error) {
      throw new Error(`Column "${input.name}": ${error.message}`);
    }
  }
  return follow(values).value;
}

/** No stray spaces and no letter case. Going through capitals makes a sharp s "ss". */
function fold(text) {
  return String(text).trim().replace(/\s+/g, " ").toUpperCase().toLowerCase();
}

function cellOf(row, name) {
  if (Object.keys(row).includes(name)) return row[name];
  const keys = Object.keys(row).filter((key) => fold(key) === fold(name));
  if (keys.length > 1) throw new Error("The row has it twice.");
  return keys.length ? row[keys[0]] : null;
}

/** A cell as a number or as the code of its level; null if it is missing. */
function readCell(input, cell) {
  if (cell === null || cell === undefined || ENDPOINT.missing.includes(fold(cell))) return null;
  if (input.codes !== null) {
    const level = input.codes.find(([text]) => fold(text) === fold(cell));
    if (!level) throw new Error(`"${cell}" is not one of its levels.`);
    return level[1];
  }
  const value = ["number", "boolean"].includes(typeof cell) ? Number(cell) : readNumeral(cell);
  if (!Number.isFinite(value)) throw new Error("It must be a finite number.");
  if (value < 0 && !input.signed) throw new Error("It cannot be negative.");
  return value;
}

function readNumeral(cell) {
  const text = fold(cell).replace("\u2212", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    const [whole, decimal] = [text.replace(",", ""), text.replace(",", ".")];
    throw new Error(`"${text}" could mean ${whole} or ${decimal}. Write one of those.`);
  }
  if (!/^[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?$/.test(text)) {
    throw new Error(`"${cell}" is not a number. Write digits alone, such as 7.5 or 7,5.`);
  }
  return Number(text.replace(",", "."));
}

/** Take the rule's steps. The outcome has the score's `value`, and how it came about. */
function follow(columns) {
  const known = new Map();
  for (const [name, value] of columns) known.set(name, { value, needs: [name], note: "" });
  for (const [name, step] of ENDPOINT.derived) known.set(name, take(step, known));
  return { ...take(ENDPOINT.score, known), known };
}

/** One step. `path` has "y" or "n" for each answer, and `needs` the columns that were looked at. */
function take(step, known) {
  const outcome = { value: null, path: "", needs: [], note: "" };
  const get = (name) => {
    const { value, needs, note } = known.get(name);
    outcome.needs.push(...needs);
    if (value === null) outcome.note ||= note;
    return value;
  };
  if ("decimals" in step) {
    // Halves go away from zero. The last digit makes a half of 1.005, which is stored just below it.
    const [value, scale] = [get(step.name), Number(`1e${step.decimals}`)];
    if (value === null) return outcome;
    return { ...outcome, value: Math.sign(value) * Math.floor(Math.abs(value) * scale + ENDPOINT.half) / scale + 0 };
  }
  if ("condition" in step) {
    const value = truth(step.condition, get);
    if (value === null) return outcome;
    // What is missing did not matter.
    return { ...outcome, value, note: "", needs: outcome.needs.filter((n) => known.get(n).value !== null) };
  }
  if ("terms" in step) {
    const values = step.terms.map(([, name]) => get(name));
    if (values.includes(null)) return outcome;
    const value = step.terms.reduce((sum, [weight], at) => sum + weight * values[at], step.intercept);
    if (!Number.isFinite(value)) throw new Error("The values are too large to score.");
    return { ...outcome, value };
  }
  while ("sign" in step) {
    const value = get(step.name);
    if (value === null) return outcome;
    const yes = { "<=": value <= step.number, "<": value < step.number, "==": value === step.number };
    outcome.path += yes[step.sign] ? "y" : "n";
    step = yes[step.sign] ? step.yes : step.no;
  }
  outcome.note = step.note;
  outcome.value = typeof step.value === "string" ? get(step.value) : step.value;
  return outcome;
}

/** 1 if a stated condition is met, 0 if it is not, and null if missing values leave it undecided. */
function truth(condition, get) {
  if ("sign" in condition) {
    const [a, b] = [get(condition.variable), condition.threshold];
    const met = { "<": a < b, "<=": a <= b, ">": a > b, ">=": a >= b, "==": a === b, "!=": a !== b };
    return a === null ? null : Number(met[condition.sign]);
  }
  const parts = (condition.all ?? condition.any).map((part) => truth(part, get));
  const decisive = "all" in condition ? 0 : 1;
  return parts.includes(decisive) ? decisive : parts.includes(null) ? null : 1 - decisive;
}

/** The number of test cases that do not get their expected score. */
function failingCases() {
  return ENDPOINT.cases.filter((cells) => {
    const row = Object.fromEntries(ENDPOINT.inputs.map((input, at) => [input.name, cells[at]]));
    try {
      return score(row) !== cells.at(-1);
    } catch {
      return true;
    }
  }).length;
}
