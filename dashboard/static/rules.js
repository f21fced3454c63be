// The trigger rules, and finding their levels from the run so far.

import {byId, fill, fillMarked, fillText, fromTemplate, isLive, setText} from "./dom.js"
import {Field} from "./field.js"

const CONFIRM_FOR_MS = 5000
const STATES = {spent: "spent: max_total reached", gated: "armed, but its gate is closed"}
const perMinute = (rate) => (rate == null ? "–" : String(+rate.toPrecision(2)))

export class RulesPanel {
  constructor(send) {
    this.send = send
    if (!isLive) return
    byId("calibrate").onclick = () => (byId("calibration").hidden = !byId("calibration").hidden)
    byId("calibration-close").onclick = () => (byId("calibration").hidden = true)
    byId("calibration-form").onsubmit = (event) => {
      event.preventDefault()
      send({type: "calibrate", chance_per_minute: byId("budget").valueAsNumber})
    }
  }

  /** Nothing that was typed or offered for one well may be sent to another. */
  place({is_plate, well}) {
    const scope = well !== null ? ` in well ${well}` : is_plate ? " in all wells" : ""
    if (scope !== this.scope) byId("rules").replaceChildren()
    setText(byId("rules-title"), `Triggers${(this.scope = scope)}`)
    this.armLabel = is_plate && well === null ? "Arm all…" : "Arm…"
  }

  rules(rules) {
    fill(byId("rules"), rules, () => this.newRule(), (row, [name, isArmed, state, condition, level, tallies, gates, gateFault, unit, wells]) => {
      if (row.dataset.name !== name) row.level.reset()
      const canArm = !isArmed || Boolean(wells)
      if (row.dataset.name !== name || !canArm) row.offer(false)
      row.dataset.name = name
      row.className = `rule ${state}`
      setText(row.querySelector("strong"), name)
      setText(row.querySelector(".state"), [STATES[state] ?? state, wells].filter(Boolean).join(" "))
      setText(row.querySelector("label span"), condition)
      setText(row.querySelector(".unit"), unit)
      row.level.follow(level)
      row.querySelector("form").classList.toggle("no-level", level === null)
      fillMarked(row.querySelector(".gates"), "span", gates)
      setText(row.querySelector(".gate-fault"), gateFault && `Cannot fire: ${gateFault}`)
      fillMarked(row.querySelector(".tallies"), "span", tallies)
      row.querySelector(".arm").hidden = !canArm
      row.querySelector(".disarm").hidden = !isArmed
    })
    byId("no-rules").hidden = rules.length > 0
    // Disarming never waits for the page to learn that a rule is armed.
    if (isLive) for (const id of ["disarm-all", "calibrate"]) byId(id).disabled = !rules.length
  }

  /** Arming takes two clicks in two places, so that a double click cannot do it. */
  newRule() {
    const row = fromTemplate("rule")
    const [confirm, arm, disarm] = row.querySelectorAll(".switch button")
    let timer
    row.offer = (isOffered) => {
      confirm.hidden = !isOffered
      setText(arm, isOffered ? "Cancel" : this.armLabel)
      clearTimeout(timer)
      if (isOffered) timer = setTimeout(() => row.offer(false), CONFIRM_FOR_MS)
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
    byId("find-levels").disabled = isRunning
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
