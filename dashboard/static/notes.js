// The list of the operator's notes. A note's time leads to its place on the time axis.

import {Dialog} from "./dialog.js"
import {byId, fill, fromTemplate, isLive, main, setText} from "./dom.js"

export class NoteList {
  constructor(view) {
    this.view = view
    this.rows = []
    this.dialog = new Dialog(byId("note-dialog"), byId("notes-close"))
    byId("show-notes").onclick = () => {
      this.dialog.toggle()
      this.show()
    }
  }

  note_list(rows) {
    this.rows = rows
    setText(byId("show-notes"), `Notes (${rows.length})`)
    byId("actions").hidden = !isLive && !rows.length
    this.show()
  }

  place() {
    this.dialog.close()
  }

  life() {
    this.show()
  }

  show() {
    if (!this.dialog.isOpen) return
    const canGo = !main.matches(".on-plate, .detached")
    byId("no-notes").hidden = this.rows.length > 0
    fill(byId("note-list"), this.rows, () => fromTemplate("note-row"), (row, [when, text, time_s]) => {
      const [button, words] = row.children
      setText(button, when)
      setText(words, text)
      button.disabled = time_s === null || !canGo
      button.onclick = () => {
        this.dialog.close()
        this.view.goTo(time_s)
      }
    })
  }
}
