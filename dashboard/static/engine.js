// The status strip, and the controls that change the engine.

import {byId, fill, fillText, fromTemplate, isLive, main, setText} from "./dom.js"

const CONFIRM_FOR_MS = 5000
const REPLY_FOR_MS = 8000
const MEASURES = {
  isi_distance: "ISI-distance",
  spike_distance: "SPIKE-distance",
  spike_sync: "SPIKE-Sync",
  causal_spike_distance: "Causal SPIKE",
}

/** Show the engine's value in a field, unless the user has typed another and not sent it. */
function follow(input, value) {
  if (!input.dataset.edited && input.value !== String(value)) input.value = value
}

function onSubmit(form, send) {
  const input = form.querySelector("input")
  input.oninput = () => (input.dataset.edited = "yes")
  form.onsubmit = (event) => {
    event.preventDefault()
    delete input.dataset.edited
    send(input.valueAsNumber)
  }
}

export class EnginePanel {
  constructor(send) {
    this.send = send
    this.readOnly = ""
    this.rules = []
    onSubmit(byId("threshold-form"), (threshold) => send({type: "set_threshold", threshold}))
    if (isLive) byId("disarm-all").onclick = () => send({type: "disarm"})
  }

  strip([state, tiles, alarm, notes]) {
    fill(byId("tiles"), [state, ...tiles], () => fromTemplate("tile"), (tile, [title, value, detail, tone]) => {
      ;[title, value, detail].forEach((text, i) => setText(tile.children[i], text))
      tile.className = `tile ${tone}`
      tile.title = detail
    })
    byId("alarm").hidden = !alarm
    byId("alarm").classList.toggle("trouble", state[3] === "trouble")
    setText(byId("alarm"), alarm)
    main.classList.toggle("stale", Boolean(alarm))
    fillText(byId("notes"), "li", notes)
    document.title = `${state[1]} · Synchroscope`
  }

  refusal(reason) {
    this.readOnly = isLive ? reason : ""
    byId("refusal").hidden = !this.readOnly
    setText(byId("refusal"), this.readOnly)
    this.enable()
  }

  reply(reply) {
    if (!reply) return
    const line = byId("reply")
    setText(line, reply.text)
    line.className = reply.ok ? "" : "refused"
    clearTimeout(this.replyTimer)
    this.replyTimer = setTimeout(() => setText(line, ""), REPLY_FOR_MS * (reply.ok ? 0.4 : 2))
    if (reply.ok) return
    follow(byId("threshold"), this.threshold ?? "")
    this.showRules()
  }

  controls({rules, threshold, tallies}) {
    Object.assign(this, {rules, threshold})
    byId("threshold-form").hidden = threshold == null
    follow(byId("threshold"), threshold ?? "")
    this.showRules()
    const none = isLive ? "No rules. A config adds one with [[trigger]]." : "No decisions in this recording."
    fillText(byId("tallies"), "p", rules.length ? [] : tallies?.length ? tallies : [none])
    this.enable()
  }

  enable() {
    for (const control of document.querySelectorAll(".engine :is(button, input)")) {
      control.disabled = Boolean(this.readOnly)
    }
    // Never waits for the page to learn that a rule is armed.
    if (isLive) byId("disarm-all").disabled = Boolean(this.readOnly) || !this.rules.length
  }

  showRules() {
    fill(byId("rules"), this.rules, () => this.newRule(), (row, rule) => {
      if (row.dataset.name !== rule.name || rule.armed) row.offer(false)
      row.dataset.name = rule.name
      row.classList.toggle("armed", rule.armed)
      setText(row.querySelector("strong"), rule.name)
      setText(row.querySelector(".tally"), `${rule.armed ? "armed" : "disarmed"} · ${rule.fired} fired`)
      const subset = rule.subset ? ` of ${rule.subset}` : ""
      const side = `${rule.direction === "above" ? "≥" : "≤"}${rule.is_margin ? " Poisson, by a margin of" : ""}`
      setText(row.querySelector("label span"), `${MEASURES[rule.measure] ?? rule.measure}${subset} ${side}`)
      follow(row.querySelector("input"), rule.level)
      row.querySelector(".arm").hidden = rule.armed
      row.querySelector(".disarm").hidden = !rule.armed
    })
  }

  /** Arming takes two clicks in two places, so that a double click cannot do it. */
  newRule() {
    const row = fromTemplate("rule")
    const [confirm, arm, disarm] = row.querySelectorAll(".switch button")
    let timer
    row.offer = (isOffered) => {
      confirm.hidden = !isOffered
      setText(arm, isOffered ? "Cancel" : "Arm…")
      clearTimeout(timer)
      if (isOffered) timer = setTimeout(() => row.offer(false), CONFIRM_FOR_MS)
    }
    arm.onclick = () => row.offer(confirm.hidden)
    confirm.onclick = () => {
      row.offer(false)
      this.send({type: "arm", name: row.dataset.name})
    }
    disarm.onclick = () => this.send({type: "disarm", name: row.dataset.name})
    onSubmit(row.querySelector("form"), (level) => this.send({type: "set_level", name: row.dataset.name, level}))
    return row
  }
}
