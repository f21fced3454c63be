// The names of the raster's rows: as many as fit beside it, and any row's in full by the pointer or the keys.
// They are HTML, so a frame does not paint them again. The saved page holds this file too, so it imports nothing.

const NAME_PX = 10
const STRIDES = [1, 2, 3, 4, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200, 250, 500, 1000, 2500, 10000]
const TIME_STEP = 0.01 // Of the view, for one key.

const within = (value, low, high) => Math.min(high, Math.max(low, value))

function addTo(parent, tag, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), {className}))
}

/** A time on the axis as the rig's clock had it, to about a thousandth of the view. */
export function rigTime(models, at_s) {
  const {x, offset} = models.get("source:clock").data
  const offset_s = offset[Math.max(0, x.findLastIndex((start_s) => start_s <= at_s))] ?? 0
  const digits = within(Math.ceil(3 - Math.log10(models.get("range:time").span)), 0, 6)
  return `${(at_s - offset_s).toFixed(digits)} s`
}

export class RowNames {
  /** `pan` moves the view by a share of its length, when the keys reach its edge. */
  constructor(models, pan = null) {
    Object.assign(this, {models, pan, row: 0, share: 0.5, isPointedAt: false})
    this.source = models.get("source:trains")
    this.box = document.getElementById("raster-plot")
    Object.assign(this.box, {tabIndex: 0, role: "application", ariaLabel: "Spikes by train. The arrow keys go through the rows and the time."})
    const {min_border_top, min_border_right, min_border_bottom, min_border_left} = models.get("raster")
    this.frame = addTo(this.box, "div", "rows")
    this.frame.style.inset = [min_border_top, min_border_right, min_border_bottom, min_border_left].map((px) => `${px}px`).join(" ")
    this.list = addTo(this.frame, "div", "row-names")
    this.cursor = addTo(this.frame, "div", "row-cursor")
    ;[this.band, this.line, this.tip] = ["i", "b", "p"].map((tag) => addTo(this.cursor, tag))
    ;[this.name, this.facts] = ["strong", "small"].map((tag) => addTo(this.tip, tag))
    this.name.ariaLive = "polite"
    this.box.addEventListener("pointermove", (event) => this.pointAt(event))
    this.box.addEventListener("pointerleave", () => this.pointAt(null))
    this.box.addEventListener("pointerdown", () => this.box.focus({preventScroll: true, focusVisible: false}), {capture: true})
    this.box.addEventListener("keydown", (event) => this.onKey(event))
    for (const type of ["focusin", "focusout"]) {
      this.box.addEventListener(type, () => {
        this.hasKeys = type === "focusin" && !this.isPointedAt
        this.showCursor()
      })
    }
    this.source.properties.data.change.connect(() => this.listNames())
    models.get("range:time").change.connect(() => this.cursor.hidden || this.showCursor())
    new ResizeObserver(([{contentRect}]) => this.listNames((this.height_px = contentRect.height))).observe(this.frame)
    this.showCursor()
  }

  /** The share of the height at which a row has its middle. The range leaves half a percent at each end. */
  shareOf(row) {
    return ((row + 0.5) / this.source.data.name.length + 0.005) / 1.01
  }

  listNames() {
    const {name, short} = this.source.data
    const stride = STRIDES.find((own) => (own * this.height_px) / 1.01 >= NAME_PX * name.length) ?? name.length
    this.list.replaceChildren()
    for (let row = 0; row < name.length; row += stride) {
      const label = addTo(this.list, "span")
      label.textContent = short[row]
      label.style.top = `${100 * this.shareOf(row)}%`
    }
    this.showCursor()
  }

  pointAt(event) {
    this.isPointedAt = Boolean(event)
    if (event) {
      const {left, top, width, height} = this.frame.getBoundingClientRect()
      this.hasKeys = false
      this.row = Math.floor(((1.01 * (event.clientY - top)) / height - 0.005) * this.source.data.name.length)
      this.share = (event.clientX - left) / width
    }
    this.showCursor()
  }

  onKey(event) {
    const n = this.source.data.name.length, page = Math.max(2, Math.round(n / 20))
    const down = {ArrowUp: -1, ArrowDown: 1, PageUp: -page, PageDown: page, Home: -n, End: n}[event.key] ?? 0
    const right = ({ArrowLeft: -1, ArrowRight: 1}[event.key] ?? 0) * TIME_STEP * (event.shiftKey ? 10 : 1)
    if (!(down || right) || event.altKey || event.ctrlKey || event.metaKey) return
    event.preventDefault()
    event.stopPropagation()
    this.hasKeys = true
    this.row += down
    this.share += right
    if (this.share < 0 || this.share > 1) this.pan?.(right)
    this.showCursor()
  }

  showCursor() {
    const names = this.source.data.name, n = names.length
    this.cursor.hidden = !n || !(this.isPointedAt || this.hasKeys)
    if (this.cursor.hidden) return
    const row = (this.row = within(this.row, 0, n - 1)), x = (this.share = within(this.share, 0, 1)), y = this.shareOf(row)
    const {start, span} = this.models.get("range:time")
    const hint = n > this.height_px ? ` · ${this.hasKeys ? "" : "click, then "}↑ ↓ for each row` : ""
    if (this.name.textContent !== names[row]) this.name.textContent = names[row]
    this.facts.textContent = `${rigTime(this.models, start + x * span)}${hint}`
    this.cursor.style.cssText = `--x: ${100 * x}%; --y: ${100 * y}%; --row: ${100 / 1.01 / n}%`
    this.tip.className = y < 0.5 ? "below" : "above" // Clear of the row.
  }
}
