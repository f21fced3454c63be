// The panels off the time axis: channels, probe, health, trace, pair matrix and triggered average.

import {byId, constants, fill, fillMarked, fillOptions, fixed, main, setAbsent, setText} from "./dom.js"

const STEPS = {ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0]}
const ELSEWHERE_S = 1
const PLOTS = ["channels", "probe", "health", "trace", "waveforms", "pairs", "average"]

/** Names, each in the colour of its place. */
function fillKey(parent, names) {
  fill(parent, names, () => document.createElement("span"), (span, name, i) => {
    setText(span, `● ${name}`)
    span.style.color = constants.unit_colours[i]
  })
}

export class SidePanels {
  constructor(plots, view) {
    this.plots = plots
    this.view = view
    // Bokeh makes each canvas a stop of the Tab key, though none has keys of its own.
    for (const plot of plots.views) if (plot.canvas_view) plot.canvas_view.events_el.tabIndex = -1
    Object.assign(byId("pairs-plot"), {
      tabIndex: 0,
      ariaLabel: "Read the pairs with the arrow keys",
      onkeydown: (event) => {
        if (!STEPS[event.key]) return
        event.preventDefault()
        this.readPair(this.pair ? this.pair.map((at, i) => at + STEPS[event.key][i]) : [0, 1])
      },
      onblur: () => this.readPair(null),
    })
  }

  /** What hovering gives, for a row and a column. */
  readPair(pair) {
    const names = this.plots.models.get("source:pairs_names").data.text
    this.pair = names.length ? pair?.map((at) => Math.min(names.length - 1, Math.max(0, at))) : null
    const [row, column] = this.pair ?? []
    const value = this.plots.models.get("source:pairs").data.image[0][row * names.length + column]
    setText(byId("pair"), this.pair ? `${names[row]} and ${names[column]}: ${fixed(Number.isFinite(value) ? value : null, 3)}` : "")
  }

  /** With no dashboard, a panel that was out of sight has nothing, or something from long ago. */
  life({isConnected}) {
    this.labelTrace()
    if (isConnected) return
    const shown = this.view.settings.panels.flatMap((name) => (name === "trace" ? [name, "waveforms"] : name))
    this.cover("Not in sight when the dashboard ended", PLOTS.filter((name) => !shown.includes(name)))
  }

  /** Until their parts come, the panels would show another well. */
  place() {
    this.cover("Computing…")
  }

  choices() {
    if (!this.view.extent) this.cover("No data yet")
  }

  cover(reason, plots = PLOTS) {
    for (const plot of plots) setAbsent(plot, reason)
  }

  /** Any frame can bring new values for the pair that is being read. */
  clock_s() {
    if (this.pair) this.readPair(this.pair)
  }

  channel({summary, chosen, span, unit}) {
    this.plots.models.get("trace").left[0].axis_label = unit
    setText(byId("channel-summary"), summary)
    for (const line of document.querySelectorAll(".chosen-channel")) setText(line, summary && `Channel ${chosen}: ${summary}`)
    for (const line of document.querySelectorAll(".rates-span")) setText(line, span)
  }

  channels({has_noise}) {
    setAbsent("channels", "")
    setText(byId("channels-key"), has_noise ? "rate up, noise down, × faulty" : "firing rate")
  }

  probe({absent, top_hz}) {
    setAbsent("probe", absent)
    byId("probe-scale").hidden = Boolean(absent)
    setText(byId("probe-scale").lastElementChild, `${top_hz} Hz`)
  }

  health({absent, findings = "", facts = "", rows = []}) {
    setAbsent("health", absent)
    setText(byId("health-findings"), findings)
    setText(byId("health-facts"), facts)
    byId("tabs").querySelector("[value=health]").classList.toggle("finding", Boolean(findings))
    fill(byId("health-rows"), rows, () => document.createElement("tr"), (row, cells) => fillMarked(row, "td", cells))
  }

  trace({absent, end_s, shown_s, lags_ms, range, units = []}) {
    setAbsent("trace", absent)
    setAbsent("waveforms", absent ? " " : units.length ? "" : "No spike yet")
    fillKey(byId("units"), units)
    this.traceEnd_s = end_s
    this.labelTrace()
    if (absent) return
    this.plots.setRange("range:trace", [-shown_s, 0])
    this.plots.setRange("range:waveforms", lags_ms)
    this.plots.setRange("range:voltage", range)
  }

  /** The page keeps no past voltage, so a trace stays where it was while the view scrolls. */
  labelTrace() {
    const isNow = main.dataset.life === "live" && this.view.settings.end_s === null
    const label = isNow ? "seconds before now" : this.traceEnd_s === undefined ? "seconds" : `seconds before ${fixed(this.traceEnd_s, 1)} s`
    const axis = this.plots.models.get("trace").below[0]
    if (axis.axis_label !== label) axis.axis_label = label
    const isElsewhere = !isNow && Math.abs(this.traceEnd_s - this.view.extent?.rig_end_s) > ELSEWHERE_S
    setText(byId("trace-time"), isElsewhere ? `From ${fixed(this.traceEnd_s, 1)} s, not the time in view` : "")
  }

  position() {
    this.labelTrace()
  }

  pairs({absent, span_s, scale, direction, subsets = []}) {
    setAbsent("pairs", absent)
    byId("pairs-key").classList.toggle("unseen", Boolean(absent))
    fillKey(byId("pairs-subsets"), subsets)
    if (absent) return this.readPair(null)
    const [low, high] = scale
    const [from, bar, to] = byId("pairs-scale").children
    const [left, right] = direction < 0 ? [high, low] : scale
    this.plots.models.get("pairs_colours").setv({low, high, palette: constants.matrix_palettes[direction]})
    bar.className = direction ? "viridis" : "signed"
    setText(from, direction ? fixed(left) : String(left))
    setText(to, direction ? `${fixed(right)} synchronous` : `${right} row leads`)
    setText(byId("pairs-span"), `${span_s.map((time_s) => fixed(time_s, span_s[1] - span_s[0] < 4 ? 1 : 0)).join("–")} s`)
  }

  average({absent, choices, numbers, chosen, measure, n_trials, last_s, lines}) {
    setAbsent("average", absent)
    fillOptions(byId("average-around"), choices.length ? choices.map((title, i) => [numbers[i], title]) : [[0, "no event"]], chosen ?? 0)
    byId("average-around").disabled = !choices.length
    const trials = `${n_trials} trial${n_trials > 1 ? "s" : ""} to ${fixed(last_s, 0)} s`
    setText(byId("trials"), n_trials ? [trials, "mean ± s.e.", ...lines].join(" · ") : "")
    if (!measure) return
    const colour = getComputedStyle(main).getPropertyValue(`--${measure}`).trim()
    this.plots.models.get("average_mean").glyph.line_color = colour
    this.plots.models.get("average_error").glyph.fill_color = colour
  }
}
