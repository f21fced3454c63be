// This tab's own choices: the time, the trains and the panels in view.

import {byId, constants, fillOptions, isLive, main, setText} from "./dom.js"

const [LEFT_PX, RIGHT_PX] = constants.borders_px
const clamp = (value, low, high) => Math.min(high, Math.max(low, value))
const pixels = (length) => clamp(Math.floor(length), 16, 4096)

export class ViewPanel {
  constructor(send) {
    this.send = send
    this.extent = null
    this.settings = {type: "settings", window_s: 10, end_s: null, subset: "", channel: 0}
    const choices = {
      "subset": (subset) => ({subset}),
      "window": (text) => this.windowAround(text, this.settings.end_s === null ? null : this.timeAt(0.5)),
      "channel": (text) => this.channelNear(Number(text)),
      "order": (order) => ({order}),
      "colouring": (colouring) => ({colouring}),
      "sync-filter": (text) => ({sync_filter: text ? Number(text) : null}),
      "curve": (curve) => ({curve}),
      "poisson": () => ({shows_poisson: byId("poisson").checked}),
      "pairs-measure": (pairs_measure) => ({pairs_measure}),
      "average-measure": (average_measure) => ({average_measure}),
      "average-around": (text) => ({average_around: Number(text)}),
      "average-half": (text) => ({average_half_s: Number(text)}),
    }
    for (const [id, choice] of Object.entries(choices)) {
      byId(id).onchange = () => this.choose(choice(byId(id).value))
    }
    byId("average-clear").onclick = () => this.extent && this.choose({average_since_s: this.extent.last_s})
    byId("pause").onclick = () => this.choose({end_s: this.settings.end_s === null ? this.extent?.end_s ?? null : null})
    byId("scroll").oninput = () => this.scrollTo(byId("scroll").valueAsNumber)
    document.querySelector(".timeline").addEventListener("wheel", (event) => this.onWheel(event), {passive: false})
    for (const plot of document.querySelectorAll(".timeline .plot")) plot.ondblclick = (event) => this.zoomIn(event)
    document.addEventListener("channel", (event) => this.choose(this.channelNear(event.detail)))
    const resizes = new ResizeObserver(() => this.choose({}))
    for (const plot of ["raster", "pairs"]) resizes.observe(byId(`${plot}-plot`))
    for (const tab of byId("tabs").children) tab.onclick = () => this.show(tab.value)
  }

  /** On a small screen the side panels share one place. On a large one, most have their own and no tab. */
  show(panel) {
    for (const tab of byId("tabs").children) {
      tab.ariaSelected = tab.value === panel
      byId(`${tab.value}-panel`).classList.toggle("behind", tab.value !== panel)
    }
    this.choose({})
  }

  choose(changes) {
    const box = (plot) => byId(`${plot}-plot`)
    const tabs = [...byId("tabs").children]
    Object.assign(this.settings, changes)
    if (!tabs.find((tab) => tab.ariaSelected === "true").offsetParent) return this.show(tabs[0].value)
    Object.assign(this.settings, {
      panels: tabs.map((tab) => tab.value).filter((name) => getComputedStyle(box(name)).visibility === "visible"),
      width_px: pixels(box("raster").clientWidth - LEFT_PX - RIGHT_PX),
      raster_px: pixels((box("raster").clientHeight - 10) / 1.01),
      profile_px: pixels((document.querySelector(".profile").clientHeight - 10) / 1.08),
      trace_px: pixels(box("trace").clientWidth - 70),
      pairs_px: pixels(Math.min(box("pairs").clientWidth - 70, box("pairs").clientHeight - 28) / 1.06),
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

  /** A well has a time axis and marks of its own. */
  openWell(well) {
    this.settings.well = well
    this.rejoin()
  }

  /** What was drawn belongs to another well. */
  place() {
    this.extent = null
  }

  wholeLength() {
    return this.extent ? clamp(1.002 * (this.extent.last_s - this.extent.first_s), 0.5, 1e7) : 10
  }

  /** The time at a share of the view's width. */
  timeAt(share) {
    return this.extent.end_s - (1 - share) * this.settings.window_s
  }

  windowAround(choice, centre_s) {
    const window_s = choice === "all" ? this.wholeLength() : Number(choice)
    return {window_s, end_s: centre_s === null ? null : Math.min(centre_s + window_s / 2, this.extent.last_s)}
  }

  /** About tenfold, on the moment under the pointer. */
  zoomIn({clientX, currentTarget}) {
    if (!this.extent) return
    const {left, width} = currentTarget.getBoundingClientRect()
    const centre_s = this.timeAt(clamp((clientX - left - LEFT_PX) / (width - LEFT_PX - RIGHT_PX), 0, 1))
    const options = [...byId("window").options]
    byId("window").value = (options.findLast(({value}) => value <= this.settings.window_s / 9.9) ?? options[0]).value
    this.choose(this.windowAround(byId("window").value, centre_s))
  }

  /** In a well, one of its own. */
  channelNear(position) {
    const distance = (channel) => Math.abs(channel - position)
    position = this.ownChannels?.toSorted((a, b) => distance(a) - distance(b))[0] ?? position
    byId("channel").value = clamp(Math.round(position), 0, Number(byId("channel").max))
    return {channel: byId("channel").valueAsNumber}
  }

  /** The earliest and the latest time that the right edge can show. */
  travel() {
    const {first_s, last_s} = this.extent
    return [Math.min(first_s + this.settings.window_s, last_s), last_s]
  }

  scrollTo(share) {
    if (!this.extent) return
    const [from, to] = this.travel()
    this.choose({end_s: from + share * (to - from)})
  }

  onWheel(event) {
    const isSideways = Math.abs(event.deltaX) > Math.abs(event.deltaY)
    const isStill = !isLive || this.settings.end_s !== null
    if (!this.extent || !isStill || !(isSideways || event.shiftKey)) return
    event.preventDefault()
    const step_s = ((isSideways ? event.deltaX : event.deltaY) / 1000) * this.settings.window_s
    this.choose({end_s: clamp((this.settings.end_s ?? this.extent.end_s) + step_s, ...this.travel())})
  }

  position(place) {
    const hasLoaded = place.is_complete && !this.extent?.is_complete
    this.extent = place
    // A recording opens whole, unless the user has gone somewhere while it was being read.
    if (hasLoaded && this.settings.end_s === null && byId("window").selectedOptions[0].defaultSelected) byId("window").value = "all"
    if (hasLoaded && byId("window").value === "all") byId("window").onchange()
    const [from, to] = this.travel()
    const share = to > from ? (place.end_s - from) / (to - from) : 1
    const slider = byId("scroll")
    if (!slider.matches(":active") && Math.abs(slider.valueAsNumber - share) > 1e-4) slider.value = share
    const time = `${place.rig_end_s.toFixed(isLive && this.settings.end_s === null ? 0 : 1)} s`
    const behind = `Paused, ${(place.last_s - place.end_s).toFixed(0)} s behind`
    setText(byId("place"), !isLive ? `up to ${time}` : this.settings.end_s === null ? `Live at ${time}` : behind)
  }

  choices({subsets, colourings, n_channels, own_channels, has_depths, has_probe}) {
    if (this.settings.subset && !subsets.includes(this.settings.subset)) this.choose({subset: ""})
    fillOptions(byId("subset"), [["", "All"], ...subsets.map((name) => [name, name])], this.settings.subset)
    byId("subset").disabled = !subsets.length
    byId("channel").disabled = !n_channels
    byId("channel").max = Math.max(0, (n_channels ?? 0) - 1)
    this.ownChannels = own_channels
    if (own_channels?.length && !own_channels.includes(this.settings.channel)) this.choose(this.channelNear(own_channels[0]))
    this.offer("order", (order) => order !== "depth" || has_depths)
    this.offer("colouring", (name) => colourings.includes(name))
    byId("tabs").querySelector("[value=probe]").classList.toggle("empty", !has_probe)
  }

  /** Disable a menu's options that the data cannot serve, and leave one that is chosen. */
  offer(id, isOffered) {
    const select = byId(id)
    for (const option of select.options) option.toggleAttribute("disabled", !isOffered(option.value))
    if (!select.selectedOptions[0].disabled) return
    select.selectedIndex = 0
    select.onchange()
  }
}
