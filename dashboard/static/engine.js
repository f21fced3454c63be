// The controls that change the engine as a whole, and the engine's answers.

import {byId, isLive, setText} from "./dom.js"
import {Field} from "./field.js"

const REPLY_FOR_MS = {accepted: 3000, warned: 16000, refused: 16000}

export class EnginePanel {
  constructor(send) {
    this.send = send
    if (!isLive) return
    this.threshold = new Field(byId("threshold-form"), (threshold) => send({type: "set_threshold", threshold}))
    byId("disarm-all").onclick = () => send({type: "disarm", well: null})
    byId("start-blocks").onclick = () => send({type: "start_blocks"})
    byId("exclude").onclick = () => this.sendTyped("channel-list", (channels) => ({type: "exclude", channels}))
    byId("include").onclick = () => this.sendTyped("channel-list", (channels) => ({type: "include", channels}))
    byId("note-form").onsubmit = (event) => {
      event.preventDefault()
      this.sendTyped("note", (text) => ({type: "note", text}))
    }
    byId("question-cancel").onclick = () => (byId("question").hidden = true)
  }

  /** The field keeps its text until the engine has accepted it, so that a refused note is not lost. */
  sendTyped(id, request) {
    if (!byId(id).reportValidity()) return
    this.typed = {input: byId(id), text: byId(id).value, type: request("").type}
    this.send(request(byId(id).value))
  }

  /** A question was about the place that has been left. */
  place() {
    byId("question").hidden = true
  }

  refusal(reason) {
    byId("refusal").hidden = !(isLive && reason)
    setText(byId("refusal"), reason)
    for (const controls of document.querySelectorAll("fieldset.engine")) controls.disabled = !isLive || Boolean(reason)
  }

  reply(reply) {
    if (!reply) return
    if (reply.unconfirmed) return this.ask(reply.text, reply.unconfirmed)
    if (reply.ok && reply.to === this.typed?.type && this.typed.input.value === this.typed.text) this.typed.input.value = ""
    const line = byId("reply")
    setText(line, reply.text)
    line.className = !reply.ok ? "refused" : reply.is_warning ? "warned" : "accepted"
    clearTimeout(this.replyTimer)
    this.replyTimer = setTimeout(() => setText(line, ""), REPLY_FOR_MS[line.className])
  }

  /** Not a modal dialog, which would stand between the user and Disarm. */
  ask(warning, request) {
    setText(byId("question-text"), warning)
    setText(byId("question-confirm"), `Set ${request.level ?? `${request.threshold} ${byId("threshold-unit").textContent}`} anyway`)
    byId("question").hidden = false
    byId("question-confirm").onclick = () => {
      byId("question").hidden = true
      this.send({...request, is_confirmed: true})
    }
  }

  engine({threshold, threshold_unit, schedule}) {
    setText(byId("threshold-unit"), threshold_unit ?? "")
    byId("threshold-form").hidden = threshold == null
    this.threshold.follow(threshold)
    byId("start-blocks").hidden = schedule !== "waiting"
  }

  excluded(channels) {
    setText(byId("excluded"), channels && `left out: ${channels}`)
  }
}
