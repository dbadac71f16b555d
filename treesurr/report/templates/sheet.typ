// A point table's scoring sheet. All text arrives as JSON strings, which are never read as markup.
#let sheet = json(bytes(sys.inputs.sheet))
#let (ink, grey, wash, rust) = (rgb("16222e"), rgb("4d5a68"), rgb("e9eef4"), rgb("8f3410"))

#set document(title: "Scoring sheet: " + sheet.title, date: none)
#set text(font: "Libertinus Serif", size: 10pt, fill: ink, lang: "en")
#set text(ligatures: false, hyphenate: false, overhang: false)
#set par(leading: 0.5em, spacing: 0.8em)
#set table(stroke: 0.5pt + grey, inset: 5pt)
#set table.cell(breakable: false)
#let blank(name, width) = [#name #box(width: width, stroke: (bottom: 0.5pt + ink))]
#set page(
  paper: (letter: "us-letter", a4: "a4").at(sys.inputs.at("paper", default: "letter")),
  margin: (x: 54pt, top: 50pt, bottom: 54pt),
  // Loose pages must be matched to their subject.
  header: context if here().page() > 1 { blank("Subject", 150pt) },
  footer: context text(size: 9pt, fill: grey)[
    Fingerprint #sheet.fingerprint #h(1fr) Page #counter(page).display("1 of 1", both: true)
  ],
)
#show heading: set text(size: 11pt)
#show heading: set block(above: 12pt, below: 6pt)
#set heading(numbering: "1.")

// A short word, such as a unit, stays whole. A long one may break anywhere, to keep in its column.
#let flow(words) = words.split(" ").map(word => if word.len() < 16 { box(word) } else {
  word.clusters().map(box).join()
}).join(" ")
#let tick(body) = grid(
  columns: 2, column-gutter: 4pt, move(dy: -1pt, square(size: 9pt, stroke: 0.7pt + ink)), body,
)
#let head(..names) = table.header(..names.pos().map(name => table.cell(fill: wash, strong(name))))

#text(size: 11pt, weight: "bold", fill: grey)[Scoring sheet]
#block(above: 7pt, text(size: 15pt, weight: "bold", flow(sheet.title)))
#text(..if sheet.against { (weight: "bold", fill: rust) }, flow(sheet.verdict))

#block(above: 20pt)[#blank("Subject", 1fr) #h(8pt) #blank("Date", 90pt) #h(8pt) #blank("Scored by", 1fr)]

#if sheet.gates.len() > 0 [
  = Answer the gates in order. At the first yes, write its score in the last step and stop.
  #table(
    columns: (1fr, 42pt, 1fr), align: horizon,
    head[Question][No][Yes],
    ..sheet.gates.map(gate => (
      flow(gate.question), tick[no], tick[yes: the score is #flow(gate.score)],
    )).flatten(),
  )
]

= Tick one band for each item, copy its points, and add them up.
#let across = calc.min(5, calc.max(..sheet.items.map(item => item.bands.len())))
// A threshold stays on one line with its sign.
#let band((words, points)) = tick[
  #flow(words.replace(regex("[>≤] "), sign => sign.text.first() + sym.space.nobreak)) \ *#points* #if points == 1 [point] else [points]
]
#table(
  columns: (112pt, 42pt, 1fr, 40pt), align: horizon,
  head[Item][Value][Band][Points],
  ..sheet.items.map(item => (
    flow(item.title), [],
    table.cell(
      breakable: item.bands.len() > 20,
      grid(columns: (1fr,) * across, gutter: 6pt, align: top, ..item.bands.map(band)),
    ),
    [],
  )).flatten(),
  table.cell(colspan: 3, align: right, inset: 8pt)[*Total points*], table.cell(stroke: 1.2pt + ink)[],
)

= Look up the total, and write down the score.
#block(sticky: true, grid(
  columns: (1fr, auto, 90pt), column-gutter: 6pt, align: horizon,
  sheet.equation, [*Score*], rect(width: 100%, height: 22pt, stroke: 1.2pt + ink),
))
#for columns in sheet.totals {
  set text(size: 9pt)
  block(breakable: false, table(
    // A gap after each score, so that it is not read with the next column's total.
    columns: (auto, auto) * columns.len(), column-gutter: (0pt, 7pt) * columns.len(),
    align: (right, left), inset: (x: 4pt, y: 3pt),
    fill: (x, _) => if calc.even(x) { wash },
    ..([*Total*], [*Score*]) * columns.len(),
    ..for y in range(columns.first().len()) {
      for column in columns {
        if y < column.len() { (strong(column.at(y).first()), column.at(y).last()) } else {
          (table.cell(colspan: 2, stroke: none, fill: none)[],)
        }
      }
    },
  ))
}

#text(size: 9pt, fill: grey, flow(sheet.notes.join(" ")))
