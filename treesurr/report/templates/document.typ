// A document's pages. All text arrives as JSON strings, which Typst never reads as markup.
// No size here is under 9pt, and a figure keeps the size that it was drawn at.
#let doc = json(bytes(sys.inputs.document))
#let (ink, navy, grey, hairline) = (rgb("16222e"), rgb("173f66"), rgb("4d5a68"), rgb("c5ced8"))
#let (wash, rust, blush, yellow) = (rgb("eff4f9"), rgb("8f3410"), rgb("fcf4ee"), rgb("fff3bf"))
#let code(words) = text(font: "DejaVu Sans Mono", size: 9pt, words)

#set document(title: doc.title, date: if doc.date == none { none } else { auto })
#set text(font: "Libertinus Serif", size: 10.5pt, fill: ink, lang: "en")
#set text(ligatures: false, hyphenate: false, overhang: false)
#set par(leading: 0.58em, spacing: 1.1em)
#set list(indent: 2pt, spacing: 0.7em)
#let (across, down) = doc.size.map(side => side * 1pt)
#let margin = (x: (across - doc.width * 1pt) / 2, y: doc.margin * 1pt)
#set page(width: across, height: down, margin: margin, footer: context {
  set text(size: 9pt, fill: grey)
  stack(
    spacing: 6pt,
    line(length: 100%, stroke: 0.4pt + hairline),
    [#if doc.fingerprint != "" [Fingerprint #doc.fingerprint] #h(1fr) Page #counter(page).display("1 of 1", both: true)],
  )
})
#show heading: set text(fill: navy)
#show heading.where(level: 1): set text(size: 15pt)
#show heading.where(level: 1): set block(above: 20pt, below: 10pt)
#show heading.where(level: 2): set text(size: 12pt)
#show heading.where(level: 2): set block(above: 15pt, below: 8pt)

// A word wider than its column may break anywhere; otherwise it would cross the margin.
#let flow(words) = if words.match(regex("\S{7}")) == none { words } else {
  layout(room => words
    .split(" ")
    .map(word => if word.len() < 7 or measure(word).width <= room.width { word } else {
      word.clusters().map(box).join()
    })
    .join(" "))
}

#let gap(it) = highlight(fill: yellow, extent: 1pt)[*#it.mark* #it.prompt]

#let cell(it, spacing: 0.75em) = if type(it) == str { flow(it) } else if type(it) == array {
  for line in it { block(spacing: spacing, flow(line)) }
} else if it.type == "Code" { code(it.text) } else { gap(it) }

#let caption(words) = {
  let (name, ..rest) = words.split(". ")
  text(size: 9.5pt)[#text(weight: "bold", fill: navy, name + ".") #rest.join(". ")]
}

#let tabulate(it) = {
  let named = it.header.len() == 0
  let rows = it.rows.enumerate().map(((y, row)) => row.enumerate().map(((x, entry)) => {
    let strong = y == it.strong or (named and x == 0)
    // A row stays on one page, unless it is so long that it might not fit on any.
    table.cell(
      breakable: json.encode(entry).len() > 900,
      fill: if y == it.strong { wash },
      text(weight: if strong { "bold" } else { "regular" }, cell(entry)),
    )
  }))
  let header = it.header.map(name => table.cell(align: bottom, strong(name)))
  let short = it.rows.len() <= 12 and json.encode(it.rows, pretty: false).len() < 2000
  block(above: 13pt, below: 14pt, breakable: not short, {
    if it.caption != "" { block(sticky: true, below: 7pt, caption(it.caption)) }
    set text(size: if it.align.len() > 6 { 9pt } else { 9.5pt })
    block(spacing: 0pt, stroke: (y: 0.7pt + navy), table(
      columns: it.widths.map(width => width * 1fr),
      align: (x, _) => if it.align.at(x) == "r" { right } else { left },
      inset: (x, _) => (
        y: 4pt, right: 4pt,
        left: if x > 0 and it.align.slice(x - 1, x + 1) == "rl" { 12pt } else { 4pt },
      ),
      stroke: (_, y) => if y > 0 { (top: 0.4pt + hairline) },
      ..if not named { (table.header(..header, table.hline(stroke: 0.5pt + navy)),) },
      ..rows.flatten(),
    ))
    if it.note != "" { block(above: 7pt, text(size: 9pt, fill: grey, flow(it.note))) }
  })
}

#let draw(it) = {
  block(breakable: false, width: 100%, above: 14pt, below: 16pt, {
    if it.anchor != "" [#metadata(none)#label(it.anchor)]
    align(center, image(bytes(it.svg), format: "svg", width: it.width * 1pt, alt: it.alt))
    if it.caption != "" { caption(it.caption) }
    for to in it.links {
      text(size: 9.5pt, fill: navy)[ #box(link(label(to.anchor), underline(to.text))).]
    }
  })
}

#let aside(colour, fill, body, breakable: true) = block(
  width: 100%, inset: (x: 11pt, y: 9pt), spacing: 12pt, breakable: breakable,
  fill: fill, stroke: (left: 2pt + colour), body,
)

#let warn(it) = aside(rust, blush, breakable: it.items.join().len() > 700, {
  block(sticky: true, below: 8pt, text(weight: "bold", size: 11pt, fill: rust, it.title))
  set text(size: 10pt)
  if it.items.len() == 1 { flow(it.items.first()) } else {
    enum(spacing: 0.75em, ..it.items.map(flow))
  }
})

#let callout(it) = {
  let (colour, fill) = (
    "for": (rgb("1d6340"), rgb("eef7f1")), "against": (rust, blush), "undecided": (navy, wash),
  ).at(it.tone)
  aside(colour, fill, {
    block(sticky: true, below: 8pt, text(weight: "bold", size: 13pt, fill: colour, it.title))
    flow(it.text)
  })
}

#let sections = doc.body.filter(it => it.type == "Heading" and it.level == 1)
#let first-appendix = sections.find(it => it.in_appendix)

#let headline(it) = {
  if it == first-appendix {
    pagebreak(weak: true)
    text(size: 11pt, weight: "bold", fill: grey, "Appendices")
  }
  heading(level: it.level, it.text)
}

#let contents() = context {
  let entries = query(heading.where(level: 1)).zip(sections).map(((found, it)) => {
    if it == first-appendix { strong("Appendices: ") }
    box(link(found.location(), it.text))
  })
  block(text(size: 9pt, fill: grey, strong("Contents: ") + entries.join(" · ")))
}

#let set-block(it) = (
  Heading: headline,
  Paragraph: it => block(spacing: 1.1em, sticky: it.text.len() < 100, flow(it.text)),
  Items: it => list(..it.items.map(flow)),
  Panel: it => aside(navy, wash, cell(it.lines, spacing: 1em), breakable: it.lines.join().len() > 1200),
  Verbatim: it => block(for line in it.lines { code(line) + linebreak() }),
  Callout: callout,
  Cautions: warn,
  ToComplete: it => block(gap(it)),
  Table: tabulate,
  Figure: draw,
).at(it.type)(it)

#{
  text(size: 11pt, weight: "bold", fill: grey, doc.kind)
  if doc.date != none { h(1fr) + text(fill: grey, doc.date) }
  let size = if doc.title.len() > 90 { 14pt } else { 21pt }
  block(above: 12pt, below: 14pt, text(size: size, weight: "bold", fill: navy, flow(doc.title)))
  if sections.len() > 1 { contents() }
  doc.body.map(set-block).join()
}
