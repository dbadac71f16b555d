/** The form and what it lights up. All words go in as text, never as markup. */
function start() {
  const byId = (id) => document.getElementById(id);
  const form = byId("subject");
  const fields = ENDPOINT.inputs.map((input, at) => ({
    ...input,
    ...ENDPOINT.guides[at],
    box: byId(`field-${at}`),
    control: form.elements[`value-${at}`],
    hint: byId(`hint-${at}`),
    remark: byId(`remark-${at}`),
  }));
  // Without the last digits, which are only binary arithmetic's.
  const tidy = (value) => String(Number(value.toPrecision(12)));
  const titles = (some) => some.map((field) => field.title).join("; ");

  for (const { hint, advice } of fields) if (advice) hint.append(hint.textContent && ". ", advice);

  /** Much of the world writes twelve hundred as 1.200. That is refused where it could be meant. */
  function couldBeThousands(field, text) {
    return /^[+-]?[1-9]\d{0,2}\.\d{3}$/.test(text) && Math.abs(text.replace(".", "")) <= field.largest;
  }

  function readTyped(field) {
    const text = fold(field.control.value).replace("\u2212", "-");
    if (couldBeThousands(field, text)) {
      const [whole, decimal] = [text.replace(".", ""), text.endsWith("0") ? Number(text) : `${text}0`];
      throw new Error(`"${text}" could mean ${whole} or ${decimal}. Write one of those.`);
    }
    return readCell(field, field.control.value);
  }

  /** Read each field, and say beside it what is wrong or unusual. */
  function readFields() {
    for (const field of fields) {
      let remark = "";
      [field.value, field.refused] = [null, false];
      try {
        field.value = readTyped(field);
      } catch (error) {
        [remark, field.refused] = [error.message, true];
      }
      const [low, high] = field.usual ?? [-Infinity, Infinity];
      field.unusual = field.value !== null && (field.value < low || field.value > high);
      if (field.unusual) remark = "Outside the range seen in learning. Check the unit.";
      field.remark.textContent = remark;
      field.box.classList.toggle("refused", field.refused);
      field.box.classList.toggle("filled", field.control.value !== "");
      field.box.classList.toggle("unusual", field.unusual);
      field.control.setAttribute?.("aria-invalid", field.refused);
    }
  }

  /** A formula's score in its own terms. Leaves and gates bring theirs with them. */
  function meaningOf(value) {
    const { measure, words } = ENDPOINT.scale;
    if (!words) return "";
    if (measure === "rmst") {
      const rounded = Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3));
      return `${rounded.toLocaleString("en-US", { maximumFractionDigits: 20 })} ${words}`;
    }
    if (value < 0 || value > 1) return "";
    if (value > 0 && value < 0.01) return `<1% ${words}`;
    return `${value > 0.99 && value < 1 ? ">99" : Math.round(100 * value)}% ${words}`;
  }

  function tell(figure, meaning, reason, caution = "") {
    byId("caution").textContent = caution;
    byId("score").textContent = figure;
    byId("meaning").textContent = meaning;
    byId("reason").textContent = reason;
  }

  /** Why a gate that is answered yes gives no score while an earlier one has no answer. */
  function laterGate(known) {
    for (let step = ENDPOINT.score; step.yes?.note?.startsWith("gate"); step = step.no) {
      if (known.get(step.name).value !== 1) continue;
      const { reason, score } = ENDPOINT.ends[step.yes.note];
      return ` ${reason} That gives ${score}, but only once the earlier gates are known to be passed.`;
    }
    return "";
  }

  function tellOutcome({ value, note, known }, needed) {
    if (value === null && note === ENDPOINT.tooShort) {
      return tell("No score", "", "Follow-up ends before the landmark, without an event.");
    }
    if (value === null) {
      const lacking = needed.filter((field) => field.value === null);
      return tell("No score yet", "", `The rule needs: ${titles(lacking)}.${laterGate(known)}`);
    }
    const end = ENDPOINT.ends[note];
    const unusual = needed.filter((field) => field.unusual);
    const refused = fields.filter((field) => field.refused);
    const cautions = [
      unusual.length ? `Outside the range seen in learning: ${titles(unusual)}. Check the unit.` : "",
      refused.length ? `Not needed for this score, but not valid: ${titles(refused)}.` : "",
    ];
    tell(end.score ?? tidy(value), end.meaning ?? meaningOf(value), end.reason, cautions.join(" ").trim());
  }

  function light(outcome) {
    for (const node of document.querySelectorAll("[data-path]")) {
      const lit = outcome !== null && outcome.path.startsWith(node.dataset.path);
      const last = lit && outcome.path === node.dataset.path;
      node.classList.toggle("lit", lit);
      node.classList.toggle("waiting", last && outcome.value === null);
      node.setAttribute("aria-current", last ? "step" : "false");
    }
  }

  /** Each term's value and part, for a subject who reaches the formula. */
  function showTerms(outcome) {
    const reached = byId("formula").classList.contains("lit");
    const rows = document.querySelectorAll("#formula .term");
    let total = reached ? ENDPOINT.sum.intercept : NaN;
    ENDPOINT.sum.terms.forEach(([weight, name], at) => {
      const value = reached ? (outcome.known.get(name).value ?? NaN) : NaN;
      rows[at].cells[2].textContent = Number.isNaN(value) ? "" : tidy(value);
      rows[at].cells[3].textContent = Number.isNaN(value) ? "" : tidy(weight * value);
      total += weight * value;
      const chosen = Number.isNaN(value) ? "" : outcome.known.get(name).note;
      rows[at].querySelectorAll(".bands li").forEach((band, k) => {
        band.setAttribute("aria-current", chosen === `band ${k + 1}`);
      });
    });
    byId("total").textContent = Number.isNaN(total) ? "" : tidy(total);
  }

  function update() {
    readFields();
    let outcome = null;
    try {
      // A value that is refused counts as empty, and so stops only a score that needs it.
      const found = follow(new Map(fields.map((field) => [field.name, field.value])));
      const refused = fields.filter((field) => field.refused && found.needs.includes(field.name));
      if (refused.length) throw new Error(`Correct this value: ${titles(refused)}.`);
      outcome = found;
    } catch (error) {
      tell("No score", "", error.message);
    }
    const needed = fields.filter((field) => outcome?.needs.includes(field.name));
    const scored = outcome !== null && outcome.value !== null;
    if (outcome) tellOutcome(outcome, needed);
    for (const field of fields) {
      field.box.classList.toggle("wanted", needed.includes(field) && field.value === null);
      field.box.classList.toggle("idle", scored && !needed.includes(field));
    }
    byId("result").classList.toggle("scored", scored);
    light(outcome);
    if (ENDPOINT.sum) showTerms(outcome);
  }

  function fill(cells) {
    form.reset(); // Chromium ignores an empty value given to a group of choices.
    fields.forEach((field, at) => {
      const text = String(cells[at] ?? "");
      field.control.value = couldBeThousands(field, text) ? `${text}0` : text;
    });
    update();
  }

  let shown = 0;
  byId("example").addEventListener("click", () => {
    fill(ENDPOINT.cases[ENDPOINT.examples[shown++ % ENDPOINT.examples.length]]);
  });
  byId("clear").addEventListener("click", () => fill([]));
  form.addEventListener("input", update);
  form.addEventListener("submit", (event) => event.preventDefault());

  const [failing, all] = [failingCases(), ENDPOINT.cases.length];
  byId("self-test").classList.add(failing ? "fail" : "pass");
  byId("self-test").textContent = failing
    ? `${failing} of ${all} test cases fail. Do not use this page: export it again.`
    : all === 1 ? "The test case passes" : `All ${all} test cases pass`;
  update();
}

if (typeof document !== "undefined") start();
