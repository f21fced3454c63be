// The connection to the dashboard's process. It sends a frame, and the next only after this one is drawn.

import {Captions} from "./captions.js"
import {isLive} from "./dom.js"
import {EnginePanel} from "./engine.js"
import {Life} from "./life.js"
import {NoteList} from "./notes.js"
import {PlatePanel} from "./plate.js"
import {Plots, unpack} from "./plots.js"
import {RowNames} from "./rows.js"
import {RulesPanel} from "./rules.js"
import {SidePanels} from "./side.js"
import {Strip} from "./strip.js"
import {ViewPanel} from "./view.js"

const RETRY_MS = 1000
const LONG_AGO_S = -1e9
const DRIFT_S = 0.01 // How far each frame may set the clock back.
const SILENCE_MS = 5000 // The server sends something every second.

const plots = await Plots.whenReady()
let socket, watchdog
let clockOffset = LONG_AGO_S // From this page's clock to the process's, at least. A command expires by it.

const seconds = () => performance.now() / 1000

function send(request) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify({...request, asked_s: seconds() + clockOffset}))
  else if (!["settings", "drawn"].includes(request.type)) engine.reply({ok: false, text: "Not sent: no connection"})
}

/** For the well on the screen, or on a plate's own view for all. */
const sendHere = (request) => send({well: plate.well, ...request})

const engine = new EnginePanel(sendHere)
const view = new ViewPanel(send)
const plate = new PlatePanel(view)
new RowNames(plots.models)
const panels = [plate, new Strip(), engine, new RulesPanel(sendHere), view, new NoteList(view), new Captions(plots, view), new SidePanels(plots, view)]
const tell = (name, part) => panels.forEach((panel) => panel[name]?.(part))
const life = new Life(tell)

/** A part is a Bokeh model's new content, or the argument of the panels' methods of its name. */
async function draw(parts) {
  for (const [name, part] of Object.entries(parts)) {
    if (name.startsWith("source:")) plots.setSource(name, part)
    else if (name.startsWith("range:")) plots.setRange(name, part)
    else if (name !== "strip") tell(name, part)
  }
  life.heard(parts)
  await plots.painted()
  document.dispatchEvent(new CustomEvent("drawn", {detail: parts}))
  for (const name of Object.keys(parts)) delete parts[name] // Only a full collection frees what an event holds.
}

function connect() {
  const url = new URL(`frames${location.search}`, location.href)
  url.protocol = url.protocol.replace("http", "ws")
  socket = new WebSocket(url)
  socket.binaryType = "arraybuffer"
  socket.onopen = () => {
    clockOffset = LONG_AGO_S
    life.opened()
    view.rejoin()
  }
  socket.onclose = () => {
    clearTimeout(watchdog)
    life.unheard(false)
    setTimeout(connect, RETRY_MS)
  }
  socket.onmessage = async ({data}) => {
    clearTimeout(watchdog)
    const parts = unpack(data.transfer?.() ?? data) // Out of the event, for the same reason.
    clockOffset = Math.max(clockOffset - DRIFT_S, parts.clock_s - seconds())
    if (parts.is_live === !isLive) return location.reload() // Another dashboard has taken the port.
    await draw(parts)
    send({type: "drawn"})
    clearTimeout(watchdog)
    if (isLive && socket.readyState === WebSocket.OPEN) watchdog = setTimeout(() => life.unheard(true), SILENCE_MS)
  }
}

connect()
