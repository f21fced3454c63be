// The words and numbers to the left of the time axis's plots.

import {byId, fillMarked, fillOptions, fillText, fixed, setText} from "./dom.js"

export class Captions {
  constructor(plots, view) {
    this.plots = plots
    this.view = view
  }

  lanes(names) {
    fillText(byId("lane-names"), "li", names)
    byId("lane-names").parentElement.style.setProperty("--lanes", names.length)
    names.forEach((name, i) => (byId("lane-names").children[i].title = name))
  }

  choices({order_note}) {
    setText(byId("order-note"), order_note)
    for (const scale of document.querySelectorAll("[data-colouring]")) {
      scale.hidden = scale.dataset.colouring !== byId("colouring").value
    }
  }

  readings(readings) {
    for (const [name, [value, chance, verdicts, tested, poisson]] of Object.entries(readings)) {
      const caption = byId(`${name}-caption`)
      const [first, second] = caption.querySelectorAll(".reading small")
      const reference = poisson == null ? "no Poisson line applies" : `╌ Poisson ${fixed(poisson)}`
      setText(caption.querySelector("output"), value)
      setText(first, `chance ${chance}`)
      setText(second, this.view.settings.shows_poisson ? reference : tested || second.dataset.direction)
      fillMarked(caption.querySelector("ul"), "li", verdicts.map(([text, isBeyond]) => [text, isBeyond ? "beyond" : ""]))
      caption.querySelectorAll("li").forEach((line, i) => (line.title = verdicts[i][2]))
    }
  }

  curve({offered, chosen, colour, value, meaning, hint}) {
    const caption = byId("chosen-caption")
    fillOptions(byId("curve"), offered.length ? offered : [["", "Nothing more"]], chosen ?? "")
    byId("curve").disabled = !offered.length
    caption.querySelector(".reading").hidden = !offered.length
    if (!offered.length) return
    caption.style.setProperty("--own", colour)
    this.plots.models.get("chosen_line").glyph.line_color = colour
    setText(caption.querySelector("output"), value)
    caption.querySelectorAll(".reading small").forEach((line, i) => setText(line, [meaning, hint][i]))
  }
}
