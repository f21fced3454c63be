// The page's one state: what the dashboard knows of the engine, unless the page has lost the dashboard.

import {main} from "./dom.js"

const LINK_LOST = "This page has lost the dashboard"
const MAY_BE_ARMED = ", and the engine may still be armed.\nThe plots are frozen. To be safe, run: synchroscope disarm"
const ENDED_TOO = "\nThe dashboard has ended too, so this page knows of no later engine until a dashboard returns."

/**
 * Tells the panels' `strip` and `life`. The state's `name` is the strip's own, or "cut-off".
 * It `isConnected` while a request can be sent, and has an engine while that is known to take changes.
 */
export class Life {
  constructor(tell) {
    this.tell = tell
    this.strip = null
    this.isLast = false
  }

  /** A dashboard that ends after its engine says so in a last frame, which then stands. */
  heard({strip, is_last}) {
    this.strip = strip ?? this.strip
    this.isLast ||= Boolean(is_last)
    if (this.strip && (strip || main.dataset.life === "cut-off")) this.show(this.strip, true)
  }

  opened() {
    this.strip = null
    this.isLast = false
  }

  unheard(isConnected) {
    if (this.isLast) return this.show(this.strip.with(2, this.strip[2] + ENDED_TOO), false)
    const tile = ["Dashboard", "PAGE CUT OFF", location.host, "cut-off"]
    const alarm = LINK_LOST + (main.dataset.live === "true" ? MAY_BE_ARMED : ".")
    this.show([tile, [], alarm, [], [], "cut-off"], isConnected)
  }

  show(strip, isConnected) {
    const name = strip.at(-1)
    this.tell("strip", strip)
    if (name === main.dataset.life && isConnected === this.isConnected) return
    main.dataset.life = name
    this.isConnected = isConnected
    this.tell("life", {name, isConnected, hasEngine: name === "live" || name === "idle"})
  }
}
