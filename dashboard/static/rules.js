// The trigger rules, and finding their levels from the run so far.

import {closeOnEscape, Dialog} from "./dialog.js"
import {byId, fill, fillMarked, fillText, fromTemplate, isLive, setText} from "./dom.js"
import {Field} from "./field.js"

const CONFIRM_FOR_MS = 5000
const STATES = {spent: "spent: max_total reached", gated: "armed, but its gate is closed"}
const perMinute = (rate) => (rate == null ? "–" : String(+rate.toPrecision(2)))

export class RulesPanel {
  constructor(send) {
    this.send = send
    if (!isLive) return
    this.dialog = new Dialog(byId("calibration"), byId("calibration-close"))
    byId("calibrate").onclick = () => this.dialog.toggle()
    byId("calibration-form").onsubmit = (event) => {
      event.preventDefault()
      if (byId("find-levels").ariaDisabled !== "true") send({type: "calibrate", chance_per_minute: byId("budget").valueAsNumber})
    }
  }

  /** Nothing that was typed or offered for one well may be sent to another. */
  place({is_plate, well}) {
    const scope = well !== null ? ` in well ${well}` : is_plate ? " in all wells" : ""
    if (scope !== this.scope) {
      this.rows = null
      byId("rules").replaceChildren()
      this.dialog?.close()
    }
    setText(byId("rules-title"), `Triggers${(this.scope = scope)}`)
    this.armLabel = is_plate && well === null ? "Arm all…" : "Arm…"
  }

  /** Nor may it be sent to another run. */
  run() {
    for (const row of byId("rules").children) {
      row.offer(false)
      row.level.reset()
    }
  }

  life({name, hasEngine}) {
    this.isOver = isLive && !hasEngine
    this.isStopped = name === "stopped"
    if (this.isOver) {
      this.run()
      this.dialog.close()
    }
    if (this.rows) this.rules(this.rows)
  }

  /** With no engine, a rule has only what it was last seen as, and no rate. */
  rules(rules) {
    this.rows = rules
    const {isOver, isStopped} = this
    fill(byId("rules"), rules, () => this.newRule(), (row, [name, isArmed, state, condition, level, tallies, gates, gateFault, unit, wells, nPaces]) => {
      const focused = row.querySelector(".switch :focus")
      if (row.dataset.name !== name) row.level.reset()
      const canArm = !isArmed || Boolean(wells)
      if (row.dataset.name !== name || !canArm) row.offer(false)
      row.dataset.name = name
      row.className = `rule ${isOver ? "" : state}`
      setText(row.querySelector("strong"), name)
      const words = [isOver && "last seen", STATES[state] ?? state, wells].filter(Boolean).join(" ")
      setText(row.querySelector(".state"), isStopped ? "stopped" : words)
      setText(row.querySelector("label span"), condition)
      setText(row.querySelector(".unit"), unit)
      row.level.follow(level)
      row.querySelector("form").classList.toggle("no-level", level === null)
      fillMarked(row.querySelector(".gates"), "span", isOver ? gates.map(([gate]) => [gate, ""]) : gates)
      setText(row.querySelector(".gate-fault"), gateFault && !isOver ? `Cannot fire: ${gateFault}` : "")
      fillMarked(row.querySelector(".tallies"), "span", tallies.slice(isOver ? nPaces : 0))
      row.querySelector(".arm").hidden = !canArm || Boolean(isOver)
      row.querySelector(".disarm").hidden = !isArmed || Boolean(isOver)
      if (focused?.hidden) row.querySelector(".switch button:not([hidden])")?.focus()
    })
    byId("no-rules").hidden = rules.length > 0
    // Disarming never waits for the page to learn that a rule is armed.
    if (isLive) for (const id of ["disarm-all", "calibrate"]) byId(id).disabled = !rules.length
  }

  /** Arming takes two clicks in two places, so that a double click cannot do it. */
  newRule() {
    const row = fromTemplate("rule")
    const [arm, confirm, disarm] = row.querySelectorAll(".switch button")
    let timer
    const cancel = () => row.offer(false)
    row.offer = (isOffered) => {
      if (!isOffered && document.activeElement === confirm) arm.focus()
      closeOnEscape(cancel, isOffered)
      confirm.hidden = !isOffered
      setText(arm, isOffered ? "Cancel" : this.armLabel)
      clearTimeout(timer)
      if (isOffered) timer = setTimeout(cancel, CONFIRM_FOR_MS)
    }
    arm.onclick = () => row.offer(confirm.hidden)
    confirm.onclick = () => {
      row.offer(false)
      this.send({type: "arm", name: row.dataset.name})
    }
    disarm.onclick = () => this.send({type: "disarm", name: row.dataset.name})
    row.level = new Field(row.querySelector("form"), (level) => this.send({type: "set_level", name: row.dataset.name, level}))
    return row
  }

  calibration(state) {
    const {budget, rules, problem, notes = []} = state ?? {}
    const isRunning = Boolean(state && !rules && !problem)
    byId("find-levels").ariaDisabled = isRunning // So that it keeps the focus.
    byId("levels").hidden = !rules
    const progress = isRunning ? "Going through the run so far…" : rules ? `For at most ${budget} a minute by chance:` : ""
    setText(byId("calibration-state"), progress)
    fillText(byId("calibration-notes"), "li", problem ? [problem] : notes)
    fill(byId("levels").tBodies[0], Object.entries(rules ?? {}), () => fromTemplate("level"), (row, [name, found]) => {
      const texts = [name, String(found.level ?? "none"), perMinute(found.per_minute), perMinute(found.chance_per_minute)]
      texts.forEach((text, i) => setText(row.cells[i], text))
      row.querySelector("button").disabled = found.level === null
      row.querySelector("button").onclick = () => this.send({type: "set_level", name, level: found.level})
    })
  }
}
