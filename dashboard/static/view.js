// This tab's own choices: the time, the trains and the panels in view.

import {byId, constants, fillOptions, isLive, main, setText} from "./dom.js"

const [LEFT_PX, RIGHT_PX] = constants.borders_px
const ROOM_TO_GROW = 1.2 // Each new window is drawn afresh, so All grows in steps.
export const SCROLL_STEPS = {ArrowLeft: -0.25, ArrowDown: -0.25, ArrowRight: 0.25, ArrowUp: 0.25, PageDown: -1, PageUp: 1} // Of the window.
const ALONG = {ArrowLeft: -1, ArrowRight: 1}
const LAST_WORDS = {"stopped": "Stopped at", "lost": "Last heard at", "cut-off": "Last seen at", "idle": "No data since"}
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
    byId("scroll").onkeydown = (event) => {
      if (!SCROLL_STEPS[event.key] || !this.extent || event.altKey) return
      event.preventDefault()
      this.scrollBy(SCROLL_STEPS[event.key])
    }
    for (const plot of ["channels", "probe"]) {
      const keys = {tabIndex: 0, ariaLabel: "Choose a channel with the left and right arrow keys", onkeydown: (event) => this.stepChannel(event)}
      Object.assign(byId(`${plot}-plot`), keys)
    }
    document.querySelector(".timeline").addEventListener("wheel", (event) => this.onWheel(event), {passive: false})
    for (const plot of document.querySelectorAll(".timeline .plot")) plot.ondblclick = (event) => this.zoomIn(event)
    document.addEventListener("channel", (event) => this.choose(this.channelNear(event.detail)))
    const resizes = new ResizeObserver(() => this.choose({}))
    for (const plot of ["raster", "pairs"]) resizes.observe(byId(`${plot}-plot`))
    for (const tab of byId("tabs").children) tab.onclick = () => this.show(tab.value)
    byId("tabs").onkeydown = ({key, target}) => {
      const tabs = [...byId("tabs").children].filter((tab) => tab.offsetParent)
      const next = ALONG[key] && tabs.at((tabs.indexOf(target) + ALONG[key]) % tabs.length)
      next?.focus()
      next?.click()
    }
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
    this.showPlace()
    this.send(this.settings)
  }

  /** Only the dashboard can draw another view. Pause still uncovers the last one. */
  life({isConnected}) {
    main.classList.toggle("detached", !isConnected)
    for (const control of this.withheld ?? []) control.disabled = false
    const controls = main.querySelectorAll(":is(select, input, #average-clear):enabled:not(.engine *)")
    this.withheld = isConnected ? [] : [...controls]
    for (const control of this.withheld) control.disabled = true
    this.showPlace()
  }

  showPlace() {
    const {life} = main.dataset
    const isPaused = isLive && this.settings.end_s !== null
    main.classList.toggle("paused", isPaused)
    setText(byId("pause"), !isPaused ? "Pause" : life === "live" ? "Go live" : "Resume")
    if (!this.extent) return setText(byId("place"), "")
    const {rig_end_s, end_s, last_s} = this.extent
    const time = `${rig_end_s.toFixed(life === "live" && !isPaused ? 0 : 1)} s`
    const paused = `Paused at ${time}${life === "live" ? `, ${(last_s - end_s).toFixed(0)} s behind` : ""}`
    const moving = `${life === "live" ? "Live at" : LAST_WORDS[life] ?? "Up to"} ${time}`
    setText(byId("place"), !isLive ? `up to ${time}` : isPaused ? paused : moving)
    if (isPaused || !isLive) byId("scroll").ariaValueText = `up to ${time}`
    else byId("scroll").ariaValueText &&= null
  }

  /** Pause with this time in the middle. */
  goTo(time_s) {
    if (!this.extent) return
    if (byId("window").value === "all") byId("window").value = "10"
    this.choose(this.windowAround(byId("window").value, time_s))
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
    this.showPlace()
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
    if (!this.extent || main.matches(".detached")) return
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

  stepChannel(event) {
    if (!ALONG[event.key] || !byId("channel").matches(":enabled")) return
    event.preventDefault()
    const [step, {channel}, own] = [ALONG[event.key], this.settings, this.ownChannels]
    this.choose(this.channelNear(own ? own[own.indexOf(channel) + step] ?? channel : channel + step))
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
    this.scrollBy((isSideways ? event.deltaX : event.deltaY) / 1000)
  }

  scrollBy(nWindows) {
    const from_s = clamp(this.settings.end_s ?? this.extent.end_s, ...this.travel())
    this.choose({end_s: clamp(from_s + nWindows * this.settings.window_s, ...this.travel())})
  }

  position(place) {
    const hasLoaded = place.is_complete && !this.extent?.is_complete
    this.extent = place
    // A recording opens whole, unless the user has gone somewhere while it was being read.
    if (hasLoaded && this.settings.end_s === null && byId("window").selectedOptions[0].defaultSelected) byId("window").value = "all"
    if (hasLoaded && byId("window").value === "all") byId("window").onchange()
    if (isLive && this.settings.end_s === null && byId("window").value === "all") {
      const room = this.settings.window_s / this.wholeLength()
      if (room < 0.999 || room > ROOM_TO_GROW ** 2) this.choose({window_s: Math.min(ROOM_TO_GROW * this.wholeLength(), 1e7)})
    }
    const [from, to] = this.travel()
    const share = to > from ? (place.end_s - from) / (to - from) : 1
    const slider = byId("scroll")
    if (!slider.matches(":active") && Math.abs(slider.valueAsNumber - share) > 1e-4) slider.value = share
    this.showPlace()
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
