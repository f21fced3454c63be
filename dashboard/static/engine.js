// The controls that change the engine as a whole, and the engine's answers.

import {closeOnEscape, Dialog} from "./dialog.js"
import {byId, isLive, main, setText} from "./dom.js"
import {Field} from "./field.js"

const REPLY_FOR_MS = {accepted: 3000, warned: 16000, refused: 16000}
const LONGEST_TEXT = 8000 // A far longer request would make the dashboard close the connection.

export class EnginePanel {
  constructor(send) {
    this.send = send
    this.question = new Dialog(byId("question"), byId("question-cancel"))
    this.dismiss = () => {
      setText(byId("reply"), "")
      closeOnEscape(this.dismiss, false)
    }
    if (!isLive) return
    this.threshold = new Field(byId("threshold-form"), (threshold) => send({type: "set_threshold", threshold}))
    byId("disarm-all").onclick = () => send({type: "disarm", well: null})
    byId("start-blocks").onclick = () => send({type: "start_blocks"})
    byId("exclude").onclick = () => this.sendTyped("channel-list", (channels) => ({type: "exclude", channels}))
    byId("include").onclick = () => this.sendTyped("channel-list", (channels) => ({type: "include", channels}))
    byId("channel-list").onkeyup = ({key}) => key === "Enter" && byId("exclude").focus() // It could mean either.
    byId("note-form").onsubmit = (event) => {
      event.preventDefault()
      this.sendTyped("note", (text) => ({type: "note", text}))
    }
    // A double click asks once. But no click on Disarm is ever passed over, and Arm's second is its Cancel.
    main.addEventListener("click", (event) => {
      if (event.detail < 2 || !event.target.matches(".engine button:not(.arm, .disarm, #disarm-all)")) return
      event.preventDefault()
      event.stopPropagation()
    }, {capture: true})
  }

  /** The field keeps its text until the engine has accepted it, so that a refused note is not lost. */
  sendTyped(id, request) {
    const [input, text, {type}] = [byId(id), byId(id).value, request("")]
    if (!input.reportValidity() || (this.isWaiting && this.typed.text === text && this.typed.type === type)) return
    if (text.length > LONGEST_TEXT) return this.reply({ok: false, text: "Not sent: the text is too long"})
    this.typed = {input, text, type}
    this.isWaiting = true
    this.send(request(text))
  }

  /** A question was about the place that has been left. */
  place() {
    this.question.close()
  }

  /** It was also about these trains, at this threshold. */
  basis() {
    if (this.question.isOpen) this.reply({ok: false, text: "Not set: the trains or the threshold changed meanwhile"})
    this.question.close()
  }

  run() {
    this.question.close()
    this.threshold.reset()
    this.dismiss()
  }

  life(life) {
    this.state = life
    this.isWaiting = false
    if (!life.hasEngine) {
      this.question.close()
      this.threshold?.reset()
      if (byId("reply").className !== "refused" || life.name === "stopped") this.dismiss()
    }
    this.offer()
  }

  refusal(reason) {
    this.isRefused = !isLive || Boolean(reason)
    byId("refusal").hidden = !(isLive && reason)
    setText(byId("refusal"), reason)
    this.offer()
  }

  /** Disarm all stays on offer while it may yet arrive, as it does at an engine that has only stalled. */
  offer() {
    const {name, isConnected, hasEngine} = this.state ?? {}
    for (const controls of document.querySelectorAll("fieldset.engine")) {
      const mayArrive = controls.id === "last-resort" && isConnected && ["lost", "cut-off"].includes(name)
      controls.disabled = (this.isRefused ?? true) || !(hasEngine || mayArrive)
    }
  }

  reply(reply) {
    if (!reply) return
    this.isWaiting = false
    if (reply.unconfirmed) return this.state?.hasEngine && this.ask(reply.text, reply.unconfirmed)
    if (reply.ok && reply.to === this.typed?.type && this.typed.input.value === this.typed.text) this.typed.input.value = ""
    if (reply.ok && reply.to === this.asked) this.question.close() // Another value has been set since.
    const line = byId("reply")
    setText(line, reply.text)
    line.className = !reply.ok ? "refused" : reply.is_warning ? "warned" : "accepted"
    clearTimeout(this.replyTimer)
    closeOnEscape(this.dismiss, line.className !== "accepted")
    this.replyTimer = setTimeout(this.dismiss, REPLY_FOR_MS[line.className])
  }

  ask(warning, request) {
    this.asked = request.type
    this.dismiss()
    setText(byId("question-text"), warning)
    setText(byId("question-confirm"), `Set ${request.level ?? `${request.threshold} ${byId("threshold-unit").textContent}`} anyway`)
    this.question.open()
    byId("question-confirm").onclick = () => {
      this.question.close()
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
