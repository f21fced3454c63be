// The saved page draws the time in view anew, at the screen's resolution, from what _views/saved_detail.py stored.
// It is one script with tuning.js and rows.js, since a file that works offline can import nothing.

const SMOOTHED = 25 // A running mean is over this part of the view.
const LONG_VIEW_S = 60 // From here on a column holds so much that its extremes hide the trend.
const DOT_PX = 3, LETTER_PX = 6.5, SYMBOL_PX = 14, MAX_LINES = 60
const BANDS = ["unheld", "shared_noise", "gaps", "missed"]
const SYMBOLS = ["fired", "sham", "withheld", "ttl", "undelivered", "doubtful"]

const saved = JSON.parse(document.getElementById("saved").textContent)

/** The first of `n` places at which a test that only turns true holds. */
function firstWhere(n, test) {
  let low = 0
  while (low < n) {
    const middle = (low + n) >> 1
    if (test(middle)) n = middle
    else low = middle + 1
  }
  return low
}

/** Straight pieces in time order, each with its extremes and weight. A spike has no length, and a bin is flat. */
function unpacked({step, length, value, rise, below, above, weight}, grid) {
  const pieces = Object.fromEntries(["start", "end", "first", "last", "low", "high", "weight"].map((key) => [key, []]))
  const timeOf = (ticks) => saved.start_s + ticks * saved.tick_s
  for (let i = 0, ticks = 0; i < value.length; i++) {
    if (grid && !weight[i]) continue
    const start = grid ? (grid[0] + i) * grid[2] : timeOf((ticks += step[i]) % 2 ** 32)
    const end = grid ? (grid[0] + i + 1) * grid[2] : timeOf((ticks += length?.[i] ?? 0) % 2 ** 32)
    const first = value[i] / saved.n_levels, last = first + (rise?.[i] ?? 0) / saved.n_levels
    const low = first - (below?.[i] ?? 0) / saved.n_levels, high = first + (above?.[i] ?? 0) / saved.n_levels
    const piece = {start, end, first, last, low, high, weight: weight?.[i] ?? end - start}
    for (const key in piece) pieces[key].push(piece[key])
  }
  return pieces
}

/** The places of the pieces that touch a stretch of time. */
const touching = ({start, end}, from_s, to_s) => [firstWhere(end.length, (i) => end[i] >= from_s), firstWhere(start.length, (i) => start[i] > to_s)]

/** For each of `n` columns, the pieces' extremes, sum and weight. */
function inColumns(pieces, from_s, step_s, n) {
  const [low, high, sum, weight] = [Infinity, -Infinity, 0, 0].map((blank) => new Float64Array(n).fill(blank))
  for (let [i, stop] = touching(pieces, from_s, from_s + n * step_s); i < stop; i++) {
    const a = (pieces.start[i] - from_s) / step_s, b = (pieces.end[i] - from_s) / step_s
    const first = pieces.first[i], slope = b > a ? (pieces.last[i] - first) / (b - a) : 0
    for (let k = Math.max(0, Math.floor(a)); k <= b && k < n; k++) {
      const left = Math.max(a, k), right = Math.min(b, k + 1), u = slope * (left - a), v = slope * (right - a)
      const share = pieces.weight[i] * (b > a ? (right - left) / (b - a) : 1)
      low[k] = Math.min(low[k], pieces.low[i] + Math.min(u, v))
      high[k] = Math.max(high[k], pieces.high[i] + Math.max(u, v))
      sum[k] += share * (first + (u + v) / 2)
      weight[k] += share
    }
  }
  return {low, high, sum, weight}
}

/** A line through both extremes of each column. */
function extremes(pieces, {start, step_s, width}) {
  const {low, high, weight} = inColumns(pieces, start, step_s, width), line = {x: [], y: []}
  for (let k = 0; k < width; k++) {
    const falls = low[k] + high[k] < low[k - 1] + high[k - 1]
    line.x.push(start + (k + 0.5) * step_s, start + (k + 0.5) * step_s)
    line.y.push(...(!weight[k] ? [NaN, NaN] : falls ? [high[k], low[k]] : [low[k], high[k]]))
  }
  return line
}

/** It reaches beyond the view, so that its ends do not change as the view moves. */
function runningMean(pieces, {start, step_s, width}) {
  const half = Math.ceil(width / SMOOTHED / 2), line = {x: [], y: []}
  const {sum, weight} = inColumns(pieces, start - half * step_s, step_s, width + 2 * half)
  const window = Array.from({length: 2 * half + 1}, (_, j) => Math.sin((Math.PI * j) / (2 * half)) ** 2)
  for (let k = 0; k < width; k++) {
    const weighted = (values) => window.reduce((total, share, j) => total + share * values[k + j], 0)
    const time_s = start + (k + 0.5) * step_s, total = weighted(weight)
    line.x.push(time_s)
    line.y.push(total > 1e-12 && time_s >= saved.start_s && time_s <= saved.end_s ? weighted(sum) / total : NaN)
  }
  return line
}

/** The pieces themselves, cut at the view's edges, since a canvas loses lines that end far outside it. */
function corners(pieces, {start, end}) {
  const line = {x: [], y: []}
  for (let [i, stop] = touching(pieces, start, end); i < stop; i++) {
    const from_s = pieces.start[i], slope = (pieces.last[i] - pieces.first[i]) / (pieces.end[i] - from_s)
    const ends_s = [Math.max(from_s, start), Math.min(pieces.end[i], end)]
    if (line.x.length && from_s > pieces.end[i - 1]) {
      line.x.push(from_s)
      line.y.push(NaN)
    }
    line.x.push(...ends_s)
    line.y.push(...ends_s.map((at_s) => pieces.first[i] + (Number.isFinite(slope) ? slope * (at_s - from_s) : 0)))
  }
  return line
}

/** A short line for each spike, where there are too few for a running mean. */
function dashes(pieces, {start, end, step_s}) {
  const places = touching(pieces, start, end)
  return {
    x: pieces.start.slice(...places).flatMap((at_s) => [at_s - DOT_PX * step_s, at_s + DOT_PX * step_s, at_s]),
    y: pieces.first.slice(...places).flatMap((value) => [value, value, NaN]),
  }
}

/** Of items in time order, those that begin after the one before has ended. */
function withRoom(places, from, to) {
  let free = -Infinity
  return places.filter((i) => {
    if (from(i) < free) return false
    free = to(i)
    return true
  })
}

const picked = (columns, places) => Object.fromEntries(Object.entries(columns).map(([key, own]) => [key, places.map((i) => own[i])]))

class SavedPage {
  constructor({all_models}) {
    const models = (this.models = new Map([...all_models].map((model) => [model.name, model])))
    this.renderers = new Map()
    for (const own of all_models) if (own.data_source) this.renderers.set(own.data_source, [...(this.renderers.get(own.data_source) ?? []), own])
    this.time = models.get("range:time")
    tune(Object.values(Bokeh.index).filter((view) => view.model.x_range === this.time))
    this.held = Object.fromEntries(Object.keys(saved.grids).map((name) => [name, models.get(`source:held_${name}`).data]))
    this.profiles = saved.profiles.map(([name, measure]) => [name, measure, unpacked(this.held[name], saved.grids[name])])
    let ticks = 0
    this.spikes_s = Float64Array.from(this.held.raster.step ?? [], (step) => saved.start_s + (ticks += step) * saved.tick_s)
    this.marks = Object.fromEntries(saved.marks.map((name) => [name, models.get(`source:${name}`).data]))
    this.rows = new RowNames(models, (share) => this.move(share, 1))
    this.time.change.connect(() => this.drawSoon())
    new ResizeObserver(() => this.drawSoon()).observe(this.rows.frame)
    const moves = {earlier: [-0.25, 1], later: [0.25, 1], closer: [0, 0.5], wider: [0, 2], whole: [0, Infinity]}
    const keys = {ArrowLeft: "earlier", ArrowRight: "later", "+": "closer", "=": "closer", "-": "wider", 0: "whole", Escape: "whole"}
    for (const [id, move] of Object.entries(moves)) document.getElementById(id).onclick = () => this.move(...move)
    document.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.altKey || event.ctrlKey || event.metaKey) return
      event.preventDefault()
      this.move(...moves[keys[event.key]], this.rows.cursor.hidden ? 0.5 : this.rows.share)
    })
  }

  /** By a share of the view, and to a multiple of its length. The time at the share `around` stays in its place. */
  move(share, factor, around = 0.5) {
    const {start, span, min_interval} = this.time
    const length = within(span * factor, min_interval, saved.end_s - saved.start_s)
    const from_s = within(start + share * span + around * (span - length), saved.start_s, saved.end_s - length)
    this.time.setv({start: from_s, end: from_s + length})
  }

  drawSoon() {
    this.request ??= requestAnimationFrame(() => {
      this.request = null
      const {start, end, span} = this.time, width = Math.max(16, this.rows.frame.clientWidth)
      const view = {start, end, span, width, step_s: span / width}
      const lines = this.profiles.map(([name, measure, pieces]) => this.drawProfile(name, measure, pieces, view))
      this.drawRaster(view)
      this.drawMarks(view)
      const isWhole = span > 0.999999 * (saved.end_s - saved.start_s)
      document.getElementById("whole").classList.toggle("offered", !isWhole)
      document.getElementById("in-view").textContent = `${rigTime(this.models, start)} to ${rigTime(this.models, end)}`
      document.querySelectorAll(".drawn").forEach((caption, i) => (caption.textContent = lines[i]))
      document.dispatchEvent(new CustomEvent("drawn", {detail: {view}}))
    })
  }

  /** Most marks are absent most of the time, and each is shared by all plots, so those are hidden and left alone. */
  set(name, data) {
    const source = this.models.get(`source:${name}`), isEmpty = !Object.values(data)[0].length
    if (!isEmpty || source.get_length()) source.setv({data}, {check_eq: false})
    for (const renderer of this.renderers.get(source) ?? []) renderer.visible = !isEmpty
  }

  /** `levels` has `width` cells in each row, over the view and from `y` up by `dh`. */
  setImage(name, levels, width, palette, {start, span}, y, dh) {
    const image = new (this.models.get(`source:${name}`).data.image[0].constructor)(levels.length, [levels.length / width, width])
    levels.forEach((level, i) => (image[i] = palette[level]))
    this.set(name, {image: [image], x: [start], dw: [span], y: [y], dh: [dh]})
  }

  /** Returns what the line is, in words. */
  drawProfile(name, measure, pieces, view) {
    const [first, stop] = touching(pieces, view.start, view.end), isBinned = Boolean(saved.grids[name])
    const isSpikes = measure in saved.pixels && !isBinned
    const areFew = stop - first < (isSpikes ? 4 * SMOOTHED : view.width / (isBinned ? 2 : 1))
    const isSmoothed = !areFew && (view.span >= LONG_VIEW_S || isBinned || isSpikes)
    const none = {x: [], y: []}, itself = !areFew ? extremes : isSpikes ? dashes : corners
    this.set(`${name}_extremes`, !isSpikes && (isSmoothed || isBinned) ? extremes(pieces, view) : none)
    this.set(`${name}_mean`, isSmoothed ? runningMean(pieces, view) : none)
    this.set(name, isSmoothed ? none : itself(pieces, view))
    if (isSpikes) this.drawDots(name, saved.pixels[measure], pieces, first, isSmoothed ? stop : first, view)
    const length = (s) => (s < 1 ? `${+(1000 * s).toPrecision(2)} ms` : `${+s.toPrecision(2)} s`)
    if (isSmoothed) return `Line: mean over ${length(view.span / SMOOTHED)}`
    if (isSpikes) return "Dashes: each spike's own value"
    return isBinned ? `Steps: means over ${length(saved.grids[name][2])}` : "Line: the profile itself"
  }

  /** A single spike shows, and more in one place are brighter. */
  drawDots(name, palette, pieces, first, stop, view) {
    const {start, span} = this.models.get(`range:${name}`)
    const width = Math.ceil(view.width / DOT_PX), height = Math.ceil(100 / DOT_PX), counts = new Uint32Array(width * height)
    for (let i = first; i < stop; i++) {
      const row = Math.floor(((pieces.first[i] - start) / span) * height)
      counts[row * width + Math.min(width - 1, Math.floor(((pieces.start[i] - view.start) / view.span) * width))]++
    }
    const most = Math.log1p(counts.reduce((a, b) => Math.max(a, b), 1)), top = palette.length - 1
    const levels = counts.map((count) => Math.min(top, Math.ceil((top * Math.log1p(count)) / most)))
    this.setImage(`${name}_dots`, levels, width, palette, view, start, span)
  }

  /** Each pixel shows its most coincident spike. */
  drawRaster(view) {
    const {level, row} = this.held.raster, grid = saved.grids.raster, n = this.rows.source.data.name.length
    const n_rows = grid ? level.length / grid[1] : n, height = Math.min(n_rows, Math.floor(this.rows.height_px / 1.01) || 1)
    const [first, stop] = grid
      ? [view.start, view.end].map((at_s, i) => within(Math.floor(at_s / grid[2]) - grid[0] + i, 0, grid[1]))
      : touching({start: this.spikes_s, end: this.spikes_s}, view.start, view.end)
    const width = Math.ceil(view.width / (n <= 128 || stop - first < view.width ? 2 : 1)), levels = new Uint8Array(width * height)
    const columnOf = (at_s) => within(Math.floor(((at_s - view.start) / view.span) * width), 0, width - 1)
    function put(own, column, value) {
      const cell = Math.floor((own * height) / n_rows) * width + column
      if (value > levels[cell]) levels[cell] = value
    }
    for (let i = first; i < stop; i++) {
      if (!grid) put(row[i], columnOf(this.spikes_s[i]), level[i])
      else {
        const from = columnOf((grid[0] + i) * grid[2]), to = Math.max(from + 1, columnOf((grid[0] + i + 1) * grid[2]))
        for (let own = 0; own < n_rows; own++) {
          for (let column = from, value = level[own * grid[1] + i]; value && column < to; column++) put(own, column, value)
        }
      }
    }
    this.setImage("raster", levels, width, saved.pixels.coincidence, view, -0.5, n)
  }

  /** The shortest band is still seen, and words are written where they have room. */
  drawMarks({start, end, step_s, width}) {
    const {marks} = this, shown = ({x0, x1, x}) => [...(x ?? x0).keys()].filter((i) => (x ?? x1)[i] >= start && (x ?? x0)[i] <= end)
    const needed_s = (text) => (SYMBOL_PX + LETTER_PX * text.length) * step_s
    const bandsOf = ({x0, x1}, places = shown({x0, x1})) => {
      const bands = {x0: [], x1: []}
      for (const i of places) {
        if (!(x0[i] <= bands.x1.at(-1))) bands.x0.push(Math.max(x0[i], start))
        bands.x1[bands.x0.length - 1] = Math.min(end, Math.max(x1[i], x0[i] + 1.5 * step_s))
      }
      return bands
    }
    for (const name of BANDS) this.set(name, bandsOf(marks[name]))
    // Many brief blankings would hide the data, so those are faint.
    const isBrief = (i) => marks.blanked.x1[i] - marks.blanked.x0[i] < 2 * step_s, brief = shown(marks.blanked).filter(isBrief)
    const isFaint = new Set(brief.length > MAX_LINES ? brief : [])
    const [faint, merged] = [bandsOf(marks.blanked, [...isFaint]), bandsOf(marks.often_blanked)]
    this.set("often_blanked", {x0: [...faint.x0, ...merged.x0], x1: [...faint.x1, ...merged.x1]})
    this.set("blanked", bandsOf(marks.blanked, shown(marks.blanked).filter((i) => !isFaint.has(i))))
    const taken = [] // For each lane, the times of its symbols.
    for (const name of SYMBOLS) {
      const {x, y} = marks[name], places = shown(marks[name])
      const cells = new Map(places.map((i) => [`${y[i]} ${Math.floor(x[i] / step_s / 3)}`, i]))
      this.set(name, picked(marks[name], [...cells.values()]))
      for (const i of cells.values()) (taken[y[i]] ??= []).push(x[i])
      if (this.models.has(`source:${name}_lines`)) this.set(`${name}_lines`, picked({x}, cells.size > MAX_LINES ? [] : [...cells.values()]))
    }
    const words = marks.outcomes, endOf = (i) => words.x[i] + needed_s(words.text[i])
    const isFree = (i) => endOf(i) < end && !taken[words.y[i]]?.some((at_s) => at_s > words.x[i] && at_s < endOf(i))
    const worded = shown(words).filter((i) => taken[words.y[i]]?.includes(words.x[i]) && isFree(i))
    this.set("outcomes", picked(words, worded))
    const n_letters = Math.floor((width - SYMBOL_PX) / LETTER_PX), {x} = marks.labels
    const text = marks.labels.text.map((own) => (own.length > n_letters ? `${own.slice(0, n_letters - 1)}…` : own))
    const from = (i) => Math.max(start, Math.min(x[i], end - needed_s(text[i])))
    const placed = withRoom(shown(marks.labels).sort((a, b) => x[a] - x[b]), from, (i) => from(i) + needed_s(text[i]))
    this.set("labels", {x: placed.map(from), text: placed.map((i) => text[i])})
  }
}

while (!window.Bokeh?.documents[0]?.is_idle) await nextFrame()
new SavedPage(Bokeh.documents[0])
