// This tab's own choices, and the captions around its plots.

import {byId, constants, fill, fillOptions, isLive, main, setAbsent, setText} from "./dom.js"

const fixed = (value, digits = 2) => (value == null ? "–" : value.toFixed(digits))
const clamp = (value, low, high) => Math.min(high, Math.max(low, value))
const pixels = (length) => clamp(Math.floor(length), 16, 4096)

export class ViewPanel {
  constructor(plots, send) {
    this.plots = plots
    this.send = send
    this.place = null
    this.settings = {type: "settings", window_s: 10, end_s: null, subset: "", channel: 0}
    const choices = {
      "subset": (subset) => ({subset}),
      "window": (text) => ({window_s: text === "all" ? this.wholeLength() : Number(text)}),
      "channel": (text) => this.channelNear(Number(text)),
      "pairs-measure": (pairs_measure) => ({pairs_measure}),
      "average-measure": (average_measure) => ({average_measure}),
      "average-around": (text) => ({average_around: Number(text)}),
      "average-half": (text) => ({average_half_s: Number(text)}),
    }
    for (const [id, choice] of Object.entries(choices)) {
      byId(id).onchange = () => this.choose(choice(byId(id).value))
    }
    byId("average-clear").onclick = () => this.place && this.choose({average_since_s: this.place.last_s})
    byId("pause").onclick = () => this.choose({end_s: this.settings.end_s === null ? this.place?.end_s ?? null : null})
    byId("scroll").oninput = () => this.scrollTo(byId("scroll").valueAsNumber)
    document.querySelector(".timeline").addEventListener("wheel", (event) => this.onWheel(event), {passive: false})
    document.addEventListener("channel", (event) => this.choose(this.channelNear(event.detail)))
    const resizes = new ResizeObserver(() => this.choose({}))
    for (const plot of ["raster", "pairs"]) resizes.observe(byId(`${plot}-plot`))
    window.trainsAt = (position) => this.trainsAt(position)
  }

  choose(changes) {
    const box = (plot) => byId(`${plot}-plot`)
    Object.assign(this.settings, changes, {
      width_px: pixels(box("raster").clientWidth - constants.borders_px),
      raster_px: pixels((box("raster").clientHeight - 8) / 1.08),
      profile_px: pixels((box("spike_sync").clientHeight - 8) / 1.08),
      trace_px: pixels(box("trace").clientWidth - 70),
      pairs_px: pixels(Math.min(box("pairs").clientWidth - 52, box("pairs").clientHeight - 28)),
    })
    const isPaused = isLive && this.settings.end_s !== null
    main.classList.toggle("paused", isPaused)
    setText(byId("pause"), isPaused ? "Go live" : "Pause")
    this.send(this.settings)
  }

  /** After the dashboard's process restarts, its time axis is another. */
  rejoin() {
    delete this.settings.average_since_s
    delete this.settings.average_around
    this.choose({end_s: null})
  }

  wholeLength() {
    return this.place ? clamp(1.002 * (this.place.last_s - this.place.first_s), 0.5, 1e7) : 10
  }

  channelNear(position) {
    byId("channel").value = clamp(Math.round(position), 0, Number(byId("channel").max))
    return {channel: byId("channel").valueAsNumber}
  }

  /** The earliest and the latest time that the right edge can show. */
  travel() {
    const {first_s, last_s} = this.place
    return [Math.min(first_s + this.settings.window_s, last_s), last_s]
  }

  scrollTo(share) {
    if (!this.place) return
    const [from, to] = this.travel()
    this.choose({end_s: from + share * (to - from)})
  }

  onWheel(event) {
    const isSideways = Math.abs(event.deltaX) > Math.abs(event.deltaY)
    const isStill = !isLive || this.settings.end_s !== null
    if (!this.place || !isStill || !(isSideways || event.shiftKey)) return
    event.preventDefault()
    const step_s = ((isSideways ? event.deltaX : event.deltaY) / 1000) * this.settings.window_s
    this.choose({end_s: clamp((this.settings.end_s ?? this.place.end_s) + step_s, ...this.travel())})
  }

  trainsAt(position) {
    const {per_cell, labels} = this.names
    const first = clamp(Math.floor((position + 0.5) / per_cell) * per_cell, 0, labels.length - 1)
    const last = Math.min(first + per_cell, labels.length) - 1
    return last > first ? `${labels[first]}–${labels[last]}` : labels[first]
  }

  position(place) {
    this.place = place
    const [from, to] = this.travel()
    const share = to > from ? (place.end_s - from) / (to - from) : 1
    const slider = byId("scroll")
    if (!slider.matches(":active") && Math.abs(slider.valueAsNumber - share) > 1e-4) slider.value = share
    const time = `${place.rig_end_s.toFixed(isLive && this.settings.end_s === null ? 0 : 1)} s`
    const behind = `Paused, ${(place.last_s - place.end_s).toFixed(0)} s behind`
    setText(byId("place"), !isLive ? `up to ${time}` : this.settings.end_s === null ? `Live at ${time}` : behind)
  }

  readings(readings) {
    for (const [name, [value, chance]] of Object.entries(readings)) {
      const caption = byId(`${name}-caption`)
      setText(caption.querySelector("output"), fixed(value))
      const gauge = caption.querySelector(".gauge")
      setText(caption.querySelector(".reading span"), gauge ? `╌ Poisson ${fixed(chance)}` : "no delay")
      if (!gauge) continue
      const [bar, notch] = gauge.children
      bar.hidden = value == null || chance == null
      notch.hidden = chance == null
      bar.style.left = `${100 * Math.min(value, chance)}%`
      bar.style.width = `${100 * Math.abs(value - chance)}%`
      notch.style.left = `${100 * chance}%`
    }
  }

  controls({subsets, n_channels}) {
    if (this.settings.subset && !subsets.includes(this.settings.subset)) this.choose({subset: ""})
    fillOptions(byId("subset"), [["", "All"], ...subsets.map((name) => [name, name])], this.settings.subset)
    byId("subset").disabled = !subsets.length
    byId("channel").disabled = !n_channels
    byId("channel").max = Math.max(0, n_channels - 1)
    for (const plot of ["channels", "trace", "waveforms", "pairs", "average"]) {
      if (!this.place) setAbsent(plot, "No data yet")
    }
  }

  channel({summary, unit, has_noise}) {
    this.plots.models.get("trace").left[0].axis_label = unit
    setAbsent("channels", "")
    setText(byId("channel-summary"), summary)
    setText(byId("channels-key"), has_noise ? "rate up, noise down, × faulty · click one" : "firing rate")
  }

  trace({absent, shown_s, lags_ms, range, units = []}) {
    setAbsent("trace", absent)
    setAbsent("waveforms", absent ?? (units.length ? "" : "No spike yet"))
    fill(byId("units"), units, () => document.createElement("span"), (span, label, i) => {
      setText(span, `● ${label}`)
      span.style.color = constants.unit_colours[i]
    })
    if (absent) return
    this.plots.setRange("range:trace", [-shown_s, 0])
    this.plots.setRange("range:waveforms", lags_ms)
    this.plots.setRange("range:voltage", range)
  }

  pair_names(names) {
    this.names = names
  }

  pairs({absent, span_s, scale, rises}) {
    setAbsent("pairs", absent)
    byId("pairs-scale").parentElement.style.visibility = absent ? "hidden" : "visible"
    if (absent) return
    const [dark, bright] = rises ? scale : [scale[1], scale[0]]
    const colours = this.plots.models.get("pair_colours")
    this.palette ??= colours.palette
    colours.setv({low: scale[0], high: scale[1], palette: rises ? this.palette : this.palette.toReversed()})
    setText(byId("pairs-scale").firstElementChild, fixed(dark))
    setText(byId("pairs-scale").lastElementChild, fixed(bright))
    setText(byId("pairs-span"), `${fixed(span_s[0], 0)}–${fixed(span_s[1], 0)} s`)
  }

  average({absent, choices, chosen, measure, n_trials}) {
    setAbsent("average", absent)
    fillOptions(byId("average-around"), choices.length ? [...choices.entries()] : [[0, "no event"]], chosen ?? 0)
    byId("average-around").disabled = !choices.length
    setText(byId("trials"), n_trials ? `${n_trials} trial${n_trials > 1 ? "s" : ""} · mean ± standard error · ╌ Poisson` : "")
    if (!measure) return
    const colour = getComputedStyle(main).getPropertyValue(`--${measure}`).trim()
    this.plots.models.get("average_mean").glyph.line_color = colour
    this.plots.models.get("average_error").glyph.fill_color = colour
  }
}
