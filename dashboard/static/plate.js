// The grid of wells, and going between the plate and one well. The address holds the well, as in #B3.

import {byId, fill, fillText, fromTemplate, isLive, main, setText} from "./dom.js"
import {SCROLL_STEPS} from "./view.js"

const STEPS = {ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0]}
const HINT = "Point at a well for its figures. Click it, or use the arrow keys and Enter, to open it."

const wellInAddress = () => new URLSearchParams(`well=${location.hash.slice(1)}`).get("well") || null

function fillRows(id, rows) {
  fill(byId(id), rows, () => document.createElement("tr"), (row, texts) => fillText(row, "td", texts))
}

export class PlatePanel {
  constructor(view) {
    this.view = view
    this.well = null // The one on the screen, which can lag the one in the address.
    this.cells = []
    Object.assign(view.settings, {well: wellInAddress(), ...this.choicesMade()})
    window.onhashchange = () => view.openWell(wellInAddress())
    for (const id of ["plate-colouring", "plate-window", "plate-scroll"]) byId(id).oninput = () => view.choose(this.choicesMade())
    byId("plate-scroll").onkeydown = (event) => {
      if (!(event.key in SCROLL_STEPS) || event.altKey) return
      event.preventDefault()
      event.target.valueAsNumber += SCROLL_STEPS[event.key] * this.windowShare
      view.choose(this.choicesMade())
    }
    for (const type of ["pointerover", "focusin"]) {
      byId("wells").addEventListener(type, ({target}) => this.pointAt(target.closest("a")?.dataset.name))
    }
    document.addEventListener("keydown", (event) => this.onKey(event))
  }

  choicesMade() {
    return {
      plate_colouring: byId("plate-colouring").value,
      plate_window_s: Number(byId("plate-window").value) || null,
      plate_scroll: byId("plate-scroll").valueAsNumber,
    }
  }

  place({is_plate, well, opening}) {
    const left = this.well
    this.well = well
    this.opening = opening
    main.classList.toggle("on-plate", is_plate && well === null)
    main.classList.toggle("in-well", well !== null)
    main.dataset.well = well ?? ""
    setText(byId("well-name").firstElementChild, `Well ${well}`)
    if (isLive) setText(byId("disarm-all"), is_plate ? "Disarm all wells" : "Disarm all")
    if (well === null) this.comeBackTo ??= left
    else byId("well-name").focus({preventScroll: true, focusVisible: false})
  }

  plate({cells, shape = [1, 1], top, unit, caption, faults, triggers, window_share = 0}) {
    this.windowShare = window_share
    this.cells = cells
    const grid = byId("wells")
    grid.style.setProperty("--rows", shape[0])
    grid.style.setProperty("--columns", shape[1])
    fill(grid, cells, () => fromTemplate("well"), (link, [name, row, column, text, classes, colour, fault, nTriggers, details]) => {
      link.dataset.name = name
      link.href = `#${encodeURIComponent(name)}`
      link.className = [...classes, colour ? "" : "no-number"].join(" ")
      link.style.cssText = `grid-area: ${row + 1} / ${column + 1}; background-color: ${colour}`
      link.ariaLabel = [`Well ${name}`, text, ...details].join("; ")
      ;[name, nTriggers, text, fault].forEach((words, i) => setText(link.children[i], words))
    })
    setText(byId("plate-scale").firstElementChild, top ? `${unit}: 0` : "")
    setText(byId("plate-scale").lastElementChild, top ?? "")
    setText(byId("plate-caption"), this.opening ? `Opening well ${this.opening}…` : caption ?? "No data yet")
    byId("plate-scroll").hidden = !window_share
    fillRows("plate-faults", faults)
    fillRows("plate-triggers", triggers)
    this.linkOf(this.comeBackTo)?.focus()
    this.comeBackTo = null
    this.pointAt(this.pointed)
  }

  linkOf(name) {
    return [...byId("wells").children].find((link) => link.dataset.name === name)
  }

  /** Tab stops at one well only, and the arrow keys lead to the others. */
  pointAt(name) {
    this.pointed = name ?? this.pointed
    const cell = this.cells.find(([own]) => own === this.pointed)
    for (const link of byId("wells").children) link.tabIndex = link.dataset.name === (cell ?? this.cells[0])[0] ? 0 : -1
    setText(byId("well-title"), cell ? `Well ${cell[0]}` : "Wells")
    fillText(byId("well-details"), "li", cell ? cell.at(-1) : [HINT])
  }

  onKey(event) {
    if (event.target.matches("input, select") || event.altKey || event.ctrlKey || event.metaKey) return
    if (event.key === "Escape" && this.well !== null) location.hash = ""
    if (!STEPS[event.key] || !main.classList.contains("on-plate")) return
    event.preventDefault()
    const from = this.cells.find(([name]) => name === event.target.dataset.name)
    this.linkOf(from ? this.neighbour(from, ...STEPS[event.key]) : this.pointed ?? this.cells[0]?.[0])?.focus()
  }

  /** The nearest well in that direction, in the same row or column if there is one. */
  neighbour([, row, column], down, right) {
    const ahead = (cell) => (cell[1] - row) * down + (cell[2] - column) * right
    const cost = (cell) => ahead(cell) + 100 * Math.abs((cell[1] - row) * right + (cell[2] - column) * down)
    return this.cells.filter((cell) => ahead(cell) > 0).sort((a, b) => cost(a) - cost(b))[0]?.[0]
  }
}
