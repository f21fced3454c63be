// The status strip, the banners under it, and the engine's warnings.

import {byId, fill, fillText, fromTemplate, main, setText} from "./dom.js"

const N_NOTES = 2

export class Strip {
  constructor() {
    this.showsAll = false
    byId("earlier").onclick = () => {
      this.showsAll = !this.showsAll
      this.showNotes()
    }
  }

  showNotes() {
    fillText(byId("notes"), "li", this.showsAll ? this.notes : this.notes.slice(0, N_NOTES))
    byId("earlier").hidden = this.notes.length <= N_NOTES
    setText(byId("earlier"), this.showsAll ? "Fewer" : `${this.notes.length - N_NOTES} more`)
  }

  has_missed(isSo) {
    byId("key-missed").hidden = !isSo
  }

  strip([state, tiles, alarm, notes, banners]) {
    fill(byId("tiles"), [state, ...tiles], () => fromTemplate("tile"), (tile, [title, value, detail, tone]) => {
      ;[title, value, detail].forEach((text, i) => setText(tile.children[i], text))
      tile.className = `tile ${tone}`
    })
    fill(byId("banners"), banners, () => fromTemplate("banner"), (banner, [headline, text, tone]) => {
      ;[headline, text].forEach((words, i) => setText(banner.children[i], words))
      banner.className = `banner ${tone}`
    })
    byId("alarm").hidden = !alarm
    byId("alarm").className = state[3]
    fillText(byId("alarm"), "span", alarm.split("\n").map((line) => `${line} `))
    main.classList.toggle("stale", Boolean(alarm))
    this.notes = notes
    this.showNotes()
    const trouble = banners.find(([, , tone]) => tone === "trouble")
    document.title = `${main.dataset.well ? `${main.dataset.well} · ` : ""}${trouble?.[0] ?? state[1]} · Synchroscope`
  }
}
